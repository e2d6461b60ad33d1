"""The intercept of `debias`, and the test of whether a combination needs one.

Three candidates stand for the bias: none, the mean error so far, and a mean that forgets. Each is judged on every row
by what it would have said at that row's origin, and counts by prior · SSE^(−n/4) after n batches of rows. Errors run
along the last axis.
"""

from typing import Any, NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.results.records import BIAS_CANDIDATES
from optcomb.tables.dating import Dating
from optcomb.tables.sample import triangle

_PRIOR = np.array([0.8, 0.1, 0.1])
"""Most combinations have no bias worth removing, and a wrong intercept costs accuracy."""
_KEPT = 0.7
"""What a batch still counts after the next one: a memory of about three."""
_POWER = 0.25
"""Half that of a normal likelihood, as errors are neither normal nor independent."""
_CLEAR_T, _CLEAR_SHARE, _CLEAR_ROWS = 3.5, 0.1, 10


class Intercept(NamedTuple):
    value: Floats
    shares: Floats
    """Of the candidates, along the last axis."""


def _faded_sums(values: Floats, batches: Ints) -> Floats:
    """Running sums, by doubling the reach of each pass."""
    sums, reach = np.array(values, dtype=float), 1
    while reach < len(batches) and (factors := _KEPT ** (batches[reach:] - batches[:-reach])).max() > 1e-18:
        sums[..., reach:] += factors * sums[..., :-reach]
        reach *= 2
    return sums


def _estimates(errors: Floats, when: Dating) -> Floats:
    """By candidate, along a new first axis: the bias after 0, 1, … rows."""
    rows = errors.shape[-1]
    estimates = np.zeros((len(BIAS_CANDIDATES), *errors.shape[:-1], rows + 1))
    estimates[1, ..., 1:] = errors.cumsum(axis=-1) / np.arange(1, rows + 1)
    estimates[2, ..., 1:] = _faded_sums(errors, when.batches) / _faded_sums(np.ones(rows), when.batches)
    return estimates


def _left_over(errors: Floats, estimates: Floats, when: Dating) -> Floats:
    """A row that was forecast with nothing known is no evidence."""
    return np.asarray((errors - estimates[..., when.known]) * (when.known > 0))


def _guarded(estimates: Floats, squares: Floats, batches: Any) -> Intercept:
    estimates, squares = np.moveaxis(estimates, 0, -1), np.moveaxis(squares, 0, -1)
    relative = squares / np.maximum(squares.max(axis=-1, keepdims=True), 1e-300)
    evidence = -_POWER * np.asarray(batches)[..., None] * np.log(np.maximum(relative, 1e-300))
    shares = _PRIOR * np.exp(evidence - evidence.max(axis=-1, keepdims=True))
    shares[..., 1:] *= np.asarray(batches)[..., None] > 0
    shares /= shares.sum(axis=-1, keepdims=True)
    return Intercept(0.0 - (shares * estimates).sum(axis=-1), shares)


def intercept_after(errors: Floats, when: Dating) -> Intercept:
    """What to add to the next forecasts."""
    estimates = _estimates(errors, when)
    return _guarded(estimates[..., -1], (_left_over(errors, estimates, when) ** 2).sum(axis=-1), when.batches[-1])


def intercepts_along(errors: Floats, when: Dating) -> Floats:
    """The same after 0, 1, … rows."""
    estimates = _estimates(errors, when)
    squares = np.zeros(estimates.shape)
    squares[..., 1:] = (_left_over(errors, estimates, when) ** 2).cumsum(axis=-1)
    return _guarded(estimates, squares, np.append(0, when.batches)).value


def corrected(errors: Floats, when: Dating) -> Floats:
    """Each with the intercept that was known at its origin."""
    return errors + intercepts_along(errors, when)[..., when.known]


def expanding_intercepts(parts: Floats, mixes: Floats, ends: Ints, when: Dating) -> Floats:
    """After each of the rising `ends`, for the errors `mix @ parts` of that end's own mix.

    The candidates are linear in the errors, so a triangular factor of what they leave stands for all earlier rows.
    """
    estimates = _estimates(parts, when)
    left, squares = _left_over(parts, estimates, when).mT, np.empty((len(BIAS_CANDIDATES), len(ends)))
    factor, start = left[:, :0], 0
    for place, (end, mix) in enumerate(zip(ends.tolist(), mixes, strict=True)):
        factor, start = triangle(np.concatenate([factor, left[:, start:end]], axis=1)), end
        squares[:, place] = ((factor @ mix) ** 2).sum(axis=-1)
    return _guarded(np.einsum("cpe,ep->ce", estimates[..., ends], mixes), squares, when.batches[ends - 1]).value


def clear_bias(errors: Floats, actual: Floats) -> Floats:
    """The mean error where it is beyond doubt and a tenth of the MSE or more; else zero."""
    rows, mean = errors.shape[-1], errors.mean(axis=-1)
    squares = np.vecdot(errors, errors)
    if rows < _CLEAR_ROWS or not (large := rows * mean**2 > _CLEAR_SHARE * squares).any():
        return np.zeros(np.shape(mean))
    centred = errors - mean[..., None]
    spread, lagged = np.vecdot(centred, centred), np.vecdot(centred[..., 1:], centred[..., :-1])
    # Errors that persist from row to row are less evidence than their number suggests.
    persistence = np.clip(lagged / np.where(spread > 0, spread, np.inf), 0.0, 0.9)
    sure = mean**2 * rows * (rows - 1) * (1 - persistence) > _CLEAR_T**2 * spread * (1 + persistence)
    return np.asarray(mean * (large & sure & (np.abs(mean) > 1e-9 * np.abs(actual).max(axis=-1))))
