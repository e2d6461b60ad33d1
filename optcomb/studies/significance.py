"""The Diebold-Mariano test."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import stdtr

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError


class DieboldMariano(NamedTuple):
    statistic: float
    """Negative when the first errors are the smaller. NaN where the test is undefined."""
    p_value: float


def diebold_mariano(
    first: Any, second: Any, horizon: int = 1, power: float = 2, variance: Literal["acf", "bartlett"] = "acf"
) -> DieboldMariano:
    """Two-sided test that two series of errors have the same mean |e|^power.

    It has the Harvey-Leybourne-Newbold correction and uses Student's t with n − 1 degrees of freedom. Where
    the "acf" estimate of the variance is not positive, Bartlett's is used.
    """
    errors = [np.asarray(series, dtype=float) for series in (first, second)]
    if errors[0].shape != errors[1].shape or errors[0].ndim != 1 or not np.isfinite(errors).all():
        raise InputError("Give two series of errors of one length, with nothing missing.")
    if horizon < 1 or variance not in ("acf", "bartlett"):
        raise InputError('horizon must be at least 1, and variance "acf" or "bartlett".')
    count = len(errors[0])
    if count <= horizon:
        return DieboldMariano(np.nan, np.nan)
    sizes = (np.abs(errors) / (np.abs(errors).max() or 1.0)) ** power
    differences = sizes[0] - sizes[1]
    centred = differences - differences.mean()
    covariances = np.array([centred[lag:] @ centred[: count - lag] for lag in range(horizon)]) / count
    long_run = 2 * covariances.sum() - covariances[0]
    if variance == "bartlett" or long_run <= 0:
        long_run = 2 * covariances @ (1 - np.arange(horizon) / horizon) - covariances[0]
    if long_run <= (1e-10 * sizes.mean()) ** 2:
        return DieboldMariano(np.nan, np.nan)
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = float(differences.mean() * np.sqrt(correction * count / long_run))
    return DieboldMariano(statistic, float(2 * stdtr(count - 1, -abs(statistic))))


def by_origin(first: Floats, second: Floats, origins: Ints, horizon: int) -> DieboldMariano:
    """The same question where several origins forecast one period, so that rows are far from independent.

    Each origin's loss differences are added up. Their long-run variance comes from the lowest few cosine waves, with
    as many degrees of freedom. `horizon` is counted in origins.
    """
    sums = np.bincount(np.unique(origins, return_inverse=True)[1], first**2 - second**2)
    count = len(sums)
    if count <= horizon:
        return DieboldMariano(np.nan, np.nan)
    waves = max(min(int(0.4 * count ** (2 / 3)), count // (2 * horizon)), 1)
    long_run = float(np.mean(dct(sums, norm="ortho")[1 : waves + 1] ** 2))
    if long_run <= (1e-10 * (first @ first + second @ second) / count) ** 2:
        return DieboldMariano(np.nan, np.nan)
    statistic = float(sums.mean() * np.sqrt(count / long_run))
    return DieboldMariano(statistic, float(2 * stdtr(waves, -abs(statistic))))
