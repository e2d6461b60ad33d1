"""The weights of every cell once a shared purchase is decided, including those that have no rows of their own."""

import numpy as np

from optcomb.algorithms.portfolio.final import final_weights
from optcomb.algorithms.portfolio.refits import Receivers
from optcomb.algorithms.portfolio.replayed_costs import ReplayedCosts
from optcomb.core.arrays import Floats
from optcomb.purchase.decision import Choice
from optcomb.purchase.many_series import PanelSolver
from optcomb.purchase.panel import columns_in
from optcomb.results.fits import Fits, StackFit
from optcomb.results.pooling import Pooling
from optcomb.results.records import SolverUsed
from optcomb.results.result import Result, Status
from optcomb.tables.batch import Batch


def add_coefficients(
    fits: Fits,
    batch: Batch,
    names: tuple[str, ...],
    coefficients: Floats,
    status: Status = "formula",
    solver: SolverUsed | None = None,
) -> None:
    """Each cell has its weights for the sources in `names`, followed by its intercept."""
    weights, intercepts = coefficients[:, :-1], coefficients[:, -1]
    columns = np.broadcast_to(columns_in(batch.table, names), weights.shape)
    fits.add_cells(batch.cells, StackFit(weights=weights, intercepts=intercepts, status=status, solver=solver), columns)


def add_weights(solver: PanelSolver, choice: Choice, whole: Result, batch: Batch, fits: Fits) -> None:
    costs, coefficients = solver.search.costs, choice.coefficients
    assert coefficients is not None and choice.allocation is not None
    add_coefficients(fits, batch, solver.names, coefficients, whole.status, whole.solver)
    if isinstance(costs, ReplayedCosts) and costs.refits.pools:
        _add_pooling(solver, costs, choice, batch, fits)


def _add_pooling(solver: PanelSolver, costs: ReplayedCosts, choice: Choice, batch: Batch, fits: Fits) -> None:
    """A new series takes the portfolio's weights on what is bought. It does without the sources that have a fee."""
    assert choice.allocation is not None
    columns, numbers = columns_in(batch.table, solver.names), np.unique(batch.labels.series[batch.cells])
    new = np.flatnonzero((batch.sizes == 0) & batch.columns.any(axis=1))
    places = np.searchsorted(numbers, batch.labels.series[new]).clip(max=len(numbers) - 1)
    series = np.where(numbers[places] == batch.labels.series[new], places, -1)
    open_to = np.vstack([choice.allocation.open_to, choice.allocation.allowed & choice.bought & (costs.fees == 0)])
    every, cells = costs.refits.every, np.append(batch.cells, new)
    receivers = Receivers(
        np.append(every.cells, np.full(len(new), -1)), np.append(every.series, series), batch.columns[cells][:, columns]
    )
    final = final_weights(costs.scorer, open_to[receivers.series], receivers)

    def widened(values: Floats) -> Floats:
        """For all the batch's cells, and all the table's forecasts."""
        wide = np.full((len(batch), len(batch.table.names) + 1), np.nan)
        wide[cells] = np.where(np.isnan(values[:, :1]), np.nan, 0.0)
        wide[np.ix_(cells, np.append(columns, -1))] = values
        return wide

    levels, (origins, strengths) = final.levels, np.zeros((2, len(batch)))
    origins[cells], strengths[cells], none = levels.origins, final.strengths, np.full(final.coefficients.shape, np.nan)
    every_level = levels.own, levels.pooled(final.strengths), levels.portfolio
    own, pooled, portfolio = (widened(none if one is None else one)[:, :-1] for one in every_level)
    pooling = Pooling(own, pooled, portfolio, origins.astype(np.int64), strengths, np.zeros(len(batch)))
    fits.lean(pooling, widened(final.coefficients), batch.sizes == 0)
