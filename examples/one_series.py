"""From one real series to a combined forecast: rolling forecasts by four models, a backtest, and the weights."""

from pathlib import Path

import optcomb as oc

co2 = oc.read_table(Path(__file__).parent.parent / "models/co2_weekly.csv")
forecasts = oc.rolling_forecasts(co2, [oc.WMA(lags=6), oc.HoltWinters(period=52)], holdout=520, refit=260)
print(oc.compare(["nerls", "bates_granger"], forecasts, holdout=260))
print(oc.solve(oc.NERLS(), forecasts))
