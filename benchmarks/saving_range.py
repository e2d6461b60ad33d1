"""Simulated portfolios: does the 90% range hold next year's saving, and is a vendor of pure noise left alone?

The portfolios differ in their number of series, history, horizons, loss, common shocks, autocorrelation, and in how
much the sources' skill varies between series. Next year's saving is that of the weights as they were delivered.
"""

import sys

import numpy as np
import pandas as pd
from common import verdict

import optcomb as oc

YEAR = 12


def simulate(rng, noise):
    """A and B are free. V is a third source or, as `noise`, only their mean with noise added."""
    series, origins = int(rng.choice([20, 50, 100])), int(rng.choice([18, 24, 36])) + YEAR
    horizons, persistence, common = int(rng.choice([1, 3])), rng.uniform(0, 0.6), rng.uniform(0.1, 0.5)
    shocks = np.sqrt(1 - common) * rng.normal(size=(origins + horizons, series, 4))
    shocks += np.sqrt(common) * rng.normal(size=(origins + horizons, 1, 4))
    for period in range(1, len(shocks)):
        shocks[period] = persistence * shocks[period - 1] + np.sqrt(1 - persistence**2) * shocks[period]
    shocks[..., 1:] *= np.exp(rng.uniform(0, 0.4) * rng.normal(size=(series, 3))) * [1, 1, 0.7]
    origin, horizon, number = (axis.ravel() for axis in np.indices((origins, horizons, series)))
    # A forecast further ahead carries the shocks of every period up to its target.
    drawn = np.cumsum([shocks[step + 1 : step + 1 + origins] for step in range(horizons)], axis=0)[
        horizon, origin, number
    ]
    errors = 0.7 * drawn[:, :1] + drawn[:, 1:]
    if noise:
        errors[:, 2] = errors[:, :2].mean(axis=1) + rng.normal(size=len(errors))
    size = np.exp(0.7 * rng.normal(size=series))[number]
    actual = size * (100 + 5 * rng.normal(size=(origins + horizons, series))[origin + horizon + 1, number])
    months = pd.period_range("2015-01", periods=origins + horizons, freq="M").astype(str)
    columns = {"unique_id": number, "cutoff": months[origin], "ds": months[origin + horizon + 1], "y": actual}
    return pd.DataFrame(columns | {name: actual + size * errors[:, place] for place, name in enumerate("ABV")})


def decide(seed, noise=False, fees=False):
    rng = np.random.default_rng(seed)
    frame = simulate(rng, noise)
    each = YEAR * (frame[["A", "B"]].mean(axis=1) - frame["y"]).abs().mean()
    share, count = rng.uniform(0.002, 0.02) if noise else rng.uniform(0.01, 0.08), frame["unique_id"].nunique()
    spec = oc.Cost(
        purchase="shared",
        validate=True,
        by_horizon=bool(rng.integers(2)),
        loss=str(rng.choice(["mae", "rmse"])),
        error_cost={"linear": 1},
        price_periods=YEAR,
        prices={"A": 0, "B": 0, "V": 0 if fees else share * each * count},
        series_prices={"V": share * each * fees},
    )
    return oc.solve_many(spec, frame, holdout_origins=YEAR).portfolio


def main(runs):
    for fees in (False, True):
        places, ratios = [], []
        for seed in range(runs):
            details = decide(seed, fees=fees).details
            stated, realised = details["savings"]["free"], details["holdout"]["savings"]["free"]
            if stated["lower"] < stated["upper"]:  # Otherwise it kept to the free sources, and claims nothing.
                places.append(int(realised >= stated["lower"]) + int(realised > stated["upper"]))
                ratios.append(realised / stated["amount"])
        below, inside, above = np.bincount(places, minlength=3) / len(places)
        print(f"{'With' if fees else 'Without'} fees, {len(places)} of {runs} portfolios stated a saving.")
        print(f"  It came out below the range in {below:.1%}, and above in {above:.1%}.")
        print(f"  The median realised saving was {np.median(ratios):.2f} of the stated one.")
        verdict("  share inside the range", inside, 0.85)
        verdict("  the same", inside, 0.95, at_least=False)
        bought = np.mean(["V" in decide(seed, noise=True, fees=fees).bought for seed in range(runs)])
        verdict("  share that buy a vendor of pure noise", bought, 0.05, at_least=False)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
