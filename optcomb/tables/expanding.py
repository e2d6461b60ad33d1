"""A few rows that stand for all the earlier ones, at each of a run of origins."""

from collections.abc import Iterator

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask, column_norms
from optcomb.tables.sample import FADED, Sample, triangle

STACK_CELLS = 2_000_000
_NEW_ROWS = 16
"""Origins that add no more than these are factored in one call."""
_FORGOTTEN = 1e-40


def forgotten_after(discount: float) -> int:
    """In periods. Searching them for a float would convert them all."""
    return int(np.log(_FORGOTTEN) / np.log(discount))


def oldest_that_counts(periods: Ints, latest: int, discount: float) -> int:
    """The discount leaves nothing of the rows before it, once the row `latest` is known."""
    if discount == 1:
        return 0
    return int(np.searchsorted(periods, periods[latest] - forgotten_after(discount)))


def importance_at(periods: Ints, rows: Ints, ends: Ints, discount: float) -> Floats:
    """By origin and row; zero for a row that is not yet known."""
    known = rows < ends[:, None]
    return np.asarray(known * discount ** ((periods[ends - 1, None] - periods[rows]) * known))


def sums_at(matrix: Floats, periods: Ints, ends: Ints, discount: float) -> Floats:
    """By origin: the discounted sum of the rows before each of the rising `ends`."""
    if discount == 1:
        return np.cumsum(matrix[: ends[-1]], axis=0)[ends - 1]
    sums, start = np.zeros((len(ends), matrix.shape[1])), 0
    for place, end in enumerate(ends.tolist()):
        kept = discount ** float(periods[end - 1] - periods[start - 1]) * sums[place - 1] if place else 0.0
        sums[place], start = kept + discount ** (periods[end - 1] - periods[start:end]) @ matrix[start:end], end
    return sums


def factors_at(
    matrix: Floats, periods: Ints, starts: Ints, ends: Ints, discount: float
) -> Iterator[tuple[slice, Floats]]:
    """For some of the spans at a time: a triangle whose rows have the same mean squares and products as the span's.

    It stands for all earlier rows, so an expanding span only folds in the new ones. `ends` must not fall.
    """
    count, start, end = matrix.shape[1], -1, 0
    size = min(max(STACK_CELLS // count**2, 1), 5000)
    for some in (slice(first, min(first + size, len(ends))) for first in range(0, len(ends), size)):
        factors, place = [], some.start
        while place < some.stop:
            if starts[place] != start:
                factor, mass, start, end = np.zeros((count, count)), 0.0, starts[place], starts[place]
            near = slice(place, min(place + _NEW_ROWS, some.stop))
            alike = np.logical_and.accumulate((starts[near] == start) & (ends[near] <= end + _NEW_ROWS))
            near_ends = ends[place : place + max(int(alike.sum()), 1)]
            importance = importance_at(periods, np.arange(end, near_ends[-1]), near_ends, discount)
            fading = discount ** (periods[near_ends - 1] - periods[max(end - 1, 0)]).astype(float)
            rows = np.hstack(
                [np.sqrt(fading)[:, None, None] * factor, np.sqrt(importance)[..., None] * matrix[end : near_ends[-1]]]
            )
            triangles = triangle(rows if len(near_ends) > 1 else rows[0]).reshape(-1, count, count)
            masses = fading * mass + importance.sum(axis=1)
            factors.append(triangles * np.sqrt(count / masses)[:, None, None])
            factor, mass, end, place = triangles[-1], float(masses[-1]), near_ends[-1], place + len(near_ends)
        yield some, np.concatenate(factors)


def compressed_rows(
    sample: Sample, periods: Ints, ends: Ints, discount: float
) -> Iterator[tuple[slice, Sample, Floats]]:
    """Stacks of m + 2 rows with the means and covariances of the rows before each end, and a level for each.

    The level is taken off forecasts and actuals, which keeps their digits. It is NaN where a column still lost them.
    """
    both = np.column_stack([sample.forecasts, sample.actual])
    usual, count = np.median(both[: ends[0]], axis=0), both.shape[1] + 1
    apart = np.column_stack([np.ones(sample.rows), both - usual])  # A constant column is then exactly zero.
    sizes = np.maximum.accumulate(np.abs(apart[:, 1:]))[ends - 1]
    mixing = np.linalg.qr(np.ones((count, 1)), mode="complete")[0][:, 1:]
    for some, factors in factors_at(apart, periods, np.zeros_like(ends), ends, discount):
        means = factors[:, 0, 1:] / factors[:, 0, :1]
        offsets, spreads = (usual - usual[-1]) + (means - means[:, -1:]), column_norms(factors[:, 1:, 1:])
        rows = mixing @ factors[:, 1:, 1:] + offsets[:, None]
        sound = (spreads > 1e-4 * (np.abs(means) + np.abs(offsets)) + FADED**0.25 * sizes[some]) | (sizes[some] == 0)
        levels = np.where(sound.all(axis=1), usual[-1] + means[:, -1], np.nan)
        yield some, Sample(sample.names, rows[..., :-1], rows[..., -1]), levels


def stuck_at(matrix: Floats, periods: Ints, ends: Ints, discount: float) -> Mask:
    """By origin: whether a column has varied, but only in rows that the discount has all but forgotten."""
    changes = np.where(matrix[1:] != matrix[:-1], np.arange(len(matrix) - 1)[:, None], -1)
    last = np.maximum.accumulate(np.vstack([np.full(matrix.shape[1], -1), changes]))[ends - 1]
    return np.asarray(
        ((last >= 0) & (discount ** (periods[ends - 1, None] - periods[last]).clip(0) < 1e-7)).any(axis=1)
    )


def duplicates_at(forecasts: Floats, ends: Ints) -> Ints:
    """By origin: for each forecast, the first that has been identical to it so far (often itself)."""
    count = forecasts.shape[1]
    firsts = np.tile(np.arange(count), (len(ends), 1))
    early = np.unique(forecasts[: ends[0]].T + 0.0, axis=0, return_inverse=True)[1].ravel()
    for column, other in np.argwhere(np.tril(early[:, None] == early, -1))[::-1].tolist():
        differs = np.append(forecasts[:, column] != forecasts[:, other], True)
        firsts[ends <= differs.argmax(), column] = other
    return firsts
