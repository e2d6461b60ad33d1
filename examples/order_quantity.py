"""From quantile forecasts to an order: the quantile at under / (under + over) has the least expected cost."""

from pathlib import Path

import numpy as np

import optcomb as oc

UNDER, OVER = 9.0, 2.0  # The margin lost on a unit that is short, and the cost of a unit that is left.

table = oc.read_table(Path(__file__).parent.parent / "models/demand_quantiles.csv")
result = oc.solve(oc.Quantile(), table)
level = UNDER / (UNDER + OVER)
print(f"Order the {level:.1%} quantile of the combination.")
for week in result.forecast:
    order = np.interp(level, [float(own) for own in week.quantiles], list(week.quantiles.values()))
    print(f"{week.time}: order {np.ceil(order):.0f}; the median is {week.value:.0f}")
