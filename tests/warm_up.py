"""Compile the kernels once, so that each of pytest's workers need not."""

import numpy as np
from campaign.portfolios import frame_of
from support import on_kernels

import optcomb as oc

frame = frame_of(0, series=2, rows=30)
table, cost = oc.Table.from_frame(frame), oc.Cost(default_price=1, error_cost={"linear": 9})
with on_kernels():
    oc.solve(cost, table.series("p0"), "activeset")
    for spec in (cost, oc.LAD(), oc.HoltWinters(period=4), cost.replace(purchase="shared", min_weight=0.1)):
        oc.solve_many(spec, table)
    oc.solve_many(oc.HoltWinters(period=4, loss="mae"), table)
    oc.solve(oc.WMA(max_lags=50), oc.Table.from_arrays(np.sin(np.arange(300) ** 2)))
