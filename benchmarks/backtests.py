"""How a backtest's time grows with ten times the rows."""

from common import factor_problem, in_turns, print_machine, verdict

import optcomb as oc

AUTO = [(10, 500), *((count, 2000) for count in (5, 10, 20, 40))]
OTHERS = {
    "nerls": oc.NERLS(),
    "nerls with bounds": oc.NERLS(bounds={"f1": (0.1, 0.5)}),
    "cost": oc.Cost(default_price=1, error_cost={"linear": 40}),
    "cost with mae": oc.Cost(default_price=1, error_cost={"linear": 40}, loss="mae"),
    "ols": oc.OLS(),
    "subset_regression": oc.SubsetRegression(),
    "hellwig": oc.Hellwig(),
    "lad": oc.LAD(),
    "min_loss with mae": oc.MinLoss(loss="mae"),
    "inverse_loss with mae": oc.InverseLoss(loss="mae"),
}


def seconds(spec, forecasts, rows):
    """The short backtest runs ten times in a row, so that both meet as much of the machine's noise."""
    short, long = (factor_problem(forecasts, 0, count)[1] for count in (rows, 10 * rows))
    works = (lambda: [oc.compare(spec, short) and None for _ in range(10)], lambda: oc.compare(spec, long))
    return in_turns(works, 3) / [10, 1]


print_machine()
for forecasts, rows in AUTO:
    short, long = seconds(oc.Auto(), forecasts, rows)
    label = f"auto on {forecasts} forecasts, {10 * rows:,} rows ({long:.2f} s) over {rows:,}"
    verdict(label, long / short, 13, at_least=False)
for name, spec in OTHERS.items():
    short, long = seconds(spec, 8, 2000)
    print(f"  {name} on 8 forecasts: 20,000 rows take {long:.2f} s, {long / short:.1f} times as long as 2,000")
