"""Does a purchase hold over the next twelve months? Real portfolios, each with a long and a short history.

snaive and winmean are free. The other four sources cost 0.5 to 3% of the plain mean's yearly cost of errors, and the
two cheapest are bought today. The purchase is decided once, and its weights are fitted again every month.
"""

import numpy as np
import pandas as pd
from common import shared_file, verdict
from scipy.stats import gmean

import optcomb as oc

PORTFOLIOS = ["tourism", "retail", "carparts", "tourism_upper", "retail_upper"]
SHARES = {"snaive": 0, "winmean": 0, "drift": 0.005, "pooledreg": 0.01, "ses": 0.02, "theta": 0.03}
YEAR = 12


def portfolio(name):
    frame = pd.read_csv(shared_file(f"portfolios/{name}.csv.gz"))
    keys = list(frame.columns[: frame.columns.get_loc("cutoff")])
    return frame.assign(unique_id=frame.groupby(keys).ngroup()).drop(columns=keys)


def trial(frame, history, by_horizon):
    origins = sorted(frame["cutoff"].unique())
    frame, known = frame[frame["cutoff"].isin(origins[: history + YEAR])], frame[frame["ds"] <= origins[history]]
    errors = (known[list(SHARES)].mean(axis=1) - known["y"]).abs()
    yearly = YEAR * errors.groupby(known["unique_id"]).mean().sum()
    spec = oc.Cost(
        purchase="shared",
        validate=True,
        by_horizon=by_horizon,
        loss="mae",
        error_cost={"linear": 1},
        price_periods=YEAR,
        prices={source: share * yearly for source, share in SHARES.items()},
        current=["drift", "pooledreg"],
    )
    table = oc.Table.from_frame(frame)
    decision = oc.solve_many(spec, table, holdout_origins=YEAR).portfolio
    money = oc.compare([spec], table, holdout_origins=YEAR).entries[1]["money"]
    stated, total = decision.details["savings"]["current"], money["decision"]["total"]
    realised = money["current"]["total"] - total
    return {
        "bought": " ".join(decision.bought),
        "over best single": total / money["best_single"]["total"],
        "realised over stated": realised / stated["amount"] if stated["amount"] > 0 else np.nan,
        "in range": stated["lower"] <= realised <= stated["upper"],
    }


def pooling_gain(frame, by_horizon):
    methods = {pooling: oc.MinLoss(loss="mae", by_horizon=by_horizon, pooling=pooling) for pooling in ("0", "auto")}
    methods["method auto"] = oc.Auto(loss="mae", by_horizon=by_horizon)
    entries = oc.compare(methods, oc.Table.from_frame(frame), holdout_origins=YEAR).entries
    own, pooled, auto = (entry["loss_over_mean"] for entry in entries[1:4])
    return {"own": own, "pooled": pooled, "ratio": pooled / own, "method auto": auto}


def main():
    frames = {name: portfolio(name) for name in PORTFOLIOS}
    for by_horizon in (False, True):
        print(f"\nby_horizon = {by_horizon}")
        cases = [
            (name, history) for name, frame in frames.items() for history in (frame["cutoff"].nunique() - YEAR, YEAR)
        ]
        trials = pd.DataFrame([trial(frames[name], history, by_horizon) for name, history in cases], cases)
        print(trials.round(3).to_string())
        verdict("Total over the best single source's", gmean(trials["over best single"]), 1, at_least=False)
        verdict("  at worst", trials["over best single"].max(), 1.03, at_least=False)
        verdict("Median realised saving over the stated one", trials["realised over stated"].median(), 0.7)
        print(f"The 90% range held the realised saving {trials['in range'].sum()} times in {len(trials)}.")
        gains = pd.DataFrame([pooling_gain(frame, by_horizon) for frame in frames.values()], list(frames))
        print(f"MAE over the plain mean's\n{gains.round(3).to_string()}")
        verdict("MAE with pooling over that without", gmean(gains["ratio"]), 0.985, at_least=False)


if __name__ == "__main__":
    main()
