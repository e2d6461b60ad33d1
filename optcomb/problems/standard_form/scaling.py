"""The one place where columns, rows and objectives are scaled for solvers. Factors are powers of two, so exact.

Scaling decides only how often a solver succeeds. No status depends on it.
"""

from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Mask

LARGEST_COST = 16.0
"""About the size of the scaled objective's largest term, penalties aside."""
_ROW_SPREAD = 1e4
"""How far a row's largest term may exceed its scale."""
_OBJECTIVE_SPREAD = 1e7


def power_of_two(sizes: Any) -> Floats:
    return np.asarray(np.exp2(np.round(np.log2(np.clip(sizes, 1e-150, 1e150)))))


def _extremes(groups: Any, values: Floats, count: int) -> tuple[Floats, Floats]:
    least, most = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, groups, values)
    np.maximum.at(most, groups, values)
    return least, most


def column_units(
    matrix: Any, limits: Floats, equations: Mask, ranges: tuple[Floats, Floats], near_one: Mask, integer: Mask
) -> Floats:
    """Each variable's likely size: its range, unless the rows that it shares with sized terms suggest far less.

    A loose bound says little, and a column scaled by one would sink below the solver's tolerance.
    `limits` is the size of each row's limit. The variables `near_one` were declared so.
    """
    entries = abs(matrix).tocoo()
    rows, columns, sizes = (part[entries.data > 0] for part in (entries.row, entries.col, entries.data))
    lower, upper = ranges
    reach, forced = np.maximum(-lower, upper), np.maximum(np.maximum(lower, -upper), 0.0)
    units = np.where(near_one | integer | (reach <= 0), 1.0, np.nan)
    # A variable that is held at zero, as the weights' excess is, says nothing of the size of its rows.
    held = (near_one & (reach < 1e-9))[columns]
    for _ in range(50):
        unsized = np.isnan(units)
        if not unsized.any():
            break
        low, high = _sizes_by_rows(rows[~held], columns[~held], sizes[~held], limits, units)
        inferred = unsized & (high > 0)
        if not inferred.any():
            inferred = unsized & np.isfinite(reach)
            low = high = reach
        if not inferred.any():
            break
        units[inferred] = np.maximum(np.minimum(np.clip(1.0, low, high), reach), forced)[inferred]
    units = np.nan_to_num(units, nan=1.0)
    # A weight on a wild forecast is small wherever it matters. Half way keeps it visible in the weights' sum.
    terms, within = sizes * units[columns], equations[rows] | held
    least, most = _extremes(rows, terms, len(limits))
    wildness = _extremes(columns[within], (terms / np.clip(1.0, least, most)[rows])[within], len(units))[1]
    units = np.where(near_one & (wildness > 128), 1 / np.sqrt(np.maximum(wildness, 1.0)), units)
    return np.where(integer, 1.0, power_of_two(np.maximum(units, forced)))


def _sizes_by_rows(rows: Any, columns: Any, sizes: Floats, limits: Floats, units: Floats) -> tuple[Floats, Floats]:
    """For unsized columns, the sizes at which they match the least and the total of their rows' sized terms.

    Only a column's rows with the fewest unsized columns count. The second size is 0 where there is no such row.
    """
    count, sized = len(limits), ~np.isnan(units[columns])
    terms = sizes[sized] * units[columns[sized]]
    total = np.bincount(rows[sized], terms, count) + limits
    least = np.minimum(_extremes(rows[sized], terms, count)[0], np.where(limits > 0, limits, np.inf))
    least = np.maximum(least, total / _ROW_SPREAD)
    unknowns = np.bincount(rows, ~sized, count)[rows]
    usable = ~sized & (total[rows] > 0)
    usable &= unknowns <= _extremes(columns[usable], unknowns[usable], len(units))[0][columns] + 1
    with np.errstate(over="ignore"):
        low = _extremes(columns[usable], least[rows[usable]] / sizes[usable], len(units))[1]
        high = _extremes(columns[usable], total[rows[usable]] / sizes[usable], len(units))[0]
    return low, np.where(np.isfinite(high), high, 0.0)


def balanced_units(units: Floats, coefficients: Floats, size: float) -> Floats:
    """Smaller units for squared variables, at which their terms are near `size`, if that is known."""
    return power_of_two(np.clip(np.sqrt(size / coefficients), 1e-6 * units, units)) if size else units


def row_scales(rows: Any, terms: Floats, fallback: Floats) -> Floats:
    """The factor nearest 1 that leaves a row's terms around 1. A row with none takes its `fallback`, if not zero."""
    least, most = _extremes(rows[terms > 0], terms[terms > 0], len(fallback))
    scales = np.clip(1.0, np.maximum(least, most / _ROW_SPREAD), most)
    return power_of_two(np.where(most > 0, scales, np.where(fallback > 0, fallback, 1.0)))


def objective_scale(terms: Floats, ordinary: Mask | None = None) -> float:
    """From the largest term that is not a penalty. The `ordinary` ones are known to be none.

    Discounted terms fade gradually, and the largest of them matter. Penalties stand apart, far above the rest.
    """
    least = 0.0 if ordinary is None else terms[ordinary].max(initial=0.0)
    terms = np.sort(terms[(terms > 0) & (terms >= least)])
    if not len(terms):
        return 1.0
    start = max(int(np.searchsorted(terms, terms[-1] / _OBJECTIVE_SPREAD)) - 1, 0)
    tops = np.append(terms[start:-1][terms[start + 1 :] > 1e3 * terms[start:-1]], terms[-1])
    return float(power_of_two(max(tops[0], terms[-1] / _OBJECTIVE_SPREAD) / LARGEST_COST))
