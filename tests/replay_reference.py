"""The manual's replay and pooling under the MAE, written with pandas and a textbook LP."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linprog

STRENGTHS = [np.inf, 108, 36, 12, 4, 0]
REFITS = [1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 22, 27, 33]


def best_weights(errors):
    rows, count = errors.shape
    if count == 1:
        return np.ones(1)
    sides = np.block([[errors, -np.eye(rows)], [-errors, -np.eye(rows)]])
    total = [np.r_[np.ones(count), np.zeros(rows)]]
    return linprog(np.r_[np.zeros(count), np.ones(rows)], sides, np.zeros(2 * rows), total, [1]).x[:count]


def errors_in(rows, sources):
    return rows[list(sources)].sub(rows["y"], axis=0)


def portfolio_weights(known, sources):
    errors = errors_in(known, sources)
    sizes = errors.abs().mean(axis=1).groupby(known["unique_id"]).transform("mean")
    return best_weights(errors.div(sizes, axis=0).to_numpy())


def lean(rows, sources, pooled, strengths):
    """For each strength."""
    if not len(rows):
        return pooled
    own, origins = best_weights(errors_in(rows, sources).to_numpy()), rows["cutoff"].nunique()
    shares = np.array([origins / (origins + strength) for strength in strengths])[:, None]
    return shares * own + (1 - shares) * pooled


def horizons_of(rows):
    return pd.PeriodIndex(rows["ds"], freq="M").asi8 - pd.PeriodIndex(rows["cutoff"], freq="M").asi8


def forecast_errors(known, rows, sources, strengths, by_horizon):
    """Of these rows, with a column for each strength."""
    common, errors = portfolio_weights(known, sources) if any(strengths) else 0.0, []
    for series, ahead in rows.groupby("unique_id"):
        history = known[known["unique_id"] == series]
        of_series = lean(history, sources, common, strengths)
        for horizon, part in ahead.groupby(horizons_of(ahead) * by_horizon):
            weights = (
                lean(history[horizons_of(history) == horizon], sources, of_series, strengths)
                if by_horizon
                else of_series
            )
            errors.append(errors_in(part, sources) @ np.broadcast_to(weights, (len(strengths), len(sources))).T)
    return pd.concat(errors)


def replay(frame, sources, strengths=STRENGTHS, by_horizon=False):
    """The rows that were forecast, with their `error`; and the strength that did best in the end."""
    frame = frame.dropna(subset="y")
    origins = [origin for origin in sorted(frame["cutoff"].unique()) if (frame["ds"] <= origin).any()]
    least = min(20 * (1 if any(strengths) else frame["unique_id"].nunique()), len(frame) / 3)
    first = next(count for count, origin in enumerate(origins, 1) if (frame["ds"] <= origin).sum() >= least)
    times = [origins[count - 1] for count in [first, *REFITS] if first <= count <= len(origins)]
    times, every, made = sorted(set(times)), pd.DataFrame(columns=range(len(strengths)), dtype=float), []

    def best_by(time):
        seen = every[frame.loc[every.index, "ds"] <= time].abs().sum()
        if not seen.any():
            return strengths.index(36) if len(strengths) > 1 else 0
        return int(np.argmax(seen <= seen.min() * (1 + 1e-10)))

    for time, later in zip(times, [*times[1:], "9999"], strict=True):
        rows = frame[(frame["cutoff"] >= time) & (frame["cutoff"] < later)]
        errors = forecast_errors(frame[frame["ds"] <= time], rows, sources, strengths, by_horizon)
        made.append(errors[best_by(time)])
        every = pd.concat([every, errors]) if len(every) else errors
    return frame.assign(error=pd.concat(made)).dropna(subset="error"), strengths[best_by("9999")]


def cost_of(rows, rate):
    return rate * rows["error"].abs().groupby(rows["unique_id"]).mean().sum()


def could_be_chance(ours, theirs, rate):
    """Whether the replay is less than 90% sure that our errors cost less."""
    gains = rate * (theirs["error"].abs() - ours["error"].abs())
    by_series = gains.groupby(ours["unique_id"])
    deviations = ((gains - by_series.transform("mean")) / by_series.transform("size")).groupby(ours["cutoff"]).sum()
    count = len(deviations)
    deviations = count * deviations.to_numpy()
    if count < 3 or not deviations.any():
        return count >= 3
    lagged = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    persistence = np.clip(lagged + (1 + 3 * lagged) / count, 0, 0.7)
    of_mean = (persistence ** np.abs(np.subtract.outer(range(count), range(count)))).mean()
    variance = (deviations**2).mean() / (1 - of_mean) * of_mean
    return by_series.mean().sum() <= stats.t.ppf(0.9, count - 1) * np.sqrt(variance)


def error_costs(frame, prices, rate, **design):
    """By what is bought. A source with a price earns nothing for a gain that could be chance."""
    purchases = [chosen for size in range(len(prices)) for chosen in combinations(prices, size + 1)]
    replayed = {chosen: replay(frame, chosen, **design)[0] for chosen in purchases}
    costs = {}
    for chosen, rows in replayed.items():
        fewer = (tuple(name for name in chosen if name != paid) for paid in chosen if prices[paid])
        unproved = [other for other in fewer if other and could_be_chance(rows, replayed[other], rate)]
        least_useful = min(unproved, key=lambda other: cost_of(replayed[other], rate), default=None)
        costs[chosen] = max(cost_of(rows, rate), costs.get(least_useful, 0.0))
    return costs
