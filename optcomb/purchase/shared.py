"""The estimator of one purchase for all the series of a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints
from optcomb.core.codes import Code
from optcomb.core.messages import Message
from optcomb.models.base.conflicts import Feature
from optcomb.models.base.estimator import Context
from optcomb.purchase import valuation
from optcomb.purchase.decision import Choice, Decision
from optcomb.purchase.estimator import CostEstimator
from optcomb.purchase.flip_prices import explanation
from optcomb.purchase.many_series import PanelSolver
from optcomb.purchase.panel import Panel, columns_in, for_sharing
from optcomb.purchase.whole import whole_result
from optcomb.results.fits import Fit, Fits, StackFit
from optcomb.results.outcome import Outcome
from optcomb.results.records import Costs
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.batch import Batch
from optcomb.tables.groups import Groups, equal_keys
from optcomb.tables.sample import Sample, with_gaps_filled
from optcomb.tables.table import Table
from optcomb.tables.training import no_series_fitted

_NO_REFIT = Message(
    Code.NO_REFIT_FOR_INTERVAL, "No prediction intervals: these weights cannot be fitted again on fewer rows."
)


class SharedCostEstimator(CostEstimator):
    couples = frozenset({"series", "horizon"})

    def features(self) -> set[Feature]:
        return super().features() | {Feature.SHARED_PURCHASE}

    def prepare(self, table: Table) -> Table:
        return for_sharing(self.spec, super().prepare(table))

    def cost_at(self, sample: Sample, bought: tuple[str, ...], loss: float) -> None:
        """A series bears no prices of its own."""

    def require_solver(self, sample: Sample, settings: SolverSettings) -> None:
        """Its model is not that of any one series."""

    def batch_of(self, table: Table) -> Batch:
        """The cells that can be fitted."""
        split = self.split(table)
        unfit = split.batch.unfit_cells(self.needs, self.loss)
        batch = split.batch.without(unfit)
        if not len(batch.cells):
            raise no_series_fitted([*split.refused_series.values(), *split.refused_groups.values(), *unfit.values()])
        return batch

    def solver_of(self, batch: Batch, context: Context) -> PanelSolver:
        return PanelSolver(self, Panel.of(self.spec, batch), context.settings, context.executor)

    def solver_on(self, table: Table, context: Context) -> PanelSolver:
        return self.solver_of(self.batch_of(table), context)

    def fit(self, batch: Batch, context: Context) -> Fits:
        """A backtest decides anew at each origin."""
        fits, origins = Fits.of(batch), equal_keys(batch.labels.origin[batch.cells])
        with progress.doing("") as say:
            for number, members in enumerate(origins):
                say(f"origin {number + 1:,} of {len(origins):,}" if len(origins) > 1 else "")
                self._decide(batch.only(np.isin(np.arange(len(batch)), batch.cells[members])), context, fits)
        return fits

    def _decide(self, batch: Batch, context: Context, fits: Fits) -> None:
        solver = self.solver_of(batch, context)
        decision = solver.decide(context.user_model)
        edited = bool(context.user_model and context.user_model.edited)
        whole = whole_result(solver, decision, batch.table, diagnoses=not (edited or self.has_custom_objective))
        whole = whole.with_(details=whole.details | {"edited": True}) if edited else whole
        if (choice := decision.choice) is None:
            for cell in batch.cells.tolist():
                fits.add(cell, Fit(Outcome(whole.status, whole.message)))
        else:
            assert choice.weights is not None
            columns = np.broadcast_to(columns_in(batch.table, solver.names), choice.weights.shape)
            answer = StackFit(weights=choice.weights, status=whole.status, solver=whole.solver)
            fits.add_cells(batch.cells, answer, columns)
        if choice is not None and not context.weights_only:
            _add_by_series(solver, choice, batch, fits, refits=choice.refittable and self.spec.loss != "last_error")
            whole = whole if edited else self._valued(whole, solver, decision, batch, context)
        fits.wholes[int(batch.labels.origin[batch.cells[0]])] = whole

    def _valued(self, whole: Result, solver: PanelSolver, decision: Decision, batch: Batch, context: Context) -> Result:
        choice = decision.choice
        assert choice is not None and choice.allocation is not None and choice.weights is not None
        details: dict[str, Any] = {}
        warnings: list[str] = []
        if choice.refittable:
            details, warnings = valuation.savings_of(
                solver, valuation.PricedAllocation(choice.allocation, choice.price)
            )
        if choice.refittable and batch.held_out is not None:
            tests = list(_held_out_rows(batch, batch.held_out, self.spec.by_horizon))
            details["holdout"] = valuation.held_out_cost(solver, choice.cost.input, choice.weights, tests)
        explained = explanation(solver, decision, context.progress) if self.explains else None
        return whole.with_(
            details=whole.details | details, warnings=(*warnings, *whole.warnings), explanation=explained
        )


def _add_by_series(solver: PanelSolver, choice: Choice, batch: Batch, fits: Fits, refits: bool) -> None:
    """A series' costs are its own fees and errors, never the prices of the whole."""
    allocation, costs = choice.allocation, solver.search.costs
    assert allocation is not None
    numbers = np.unique(batch.labels.series[batch.cells]).tolist()
    fits.series_costs = dict(
        zip(numbers, map(Costs.of, allocation.fees.tolist(), allocation.errors.tolist()), strict=True)
    )
    if not refits:
        fits.errors_held_out = _NO_REFIT
    elif not batch.table.levels:
        by_stack = costs.held_out_errors(allocation.open_to & (allocation.used | solver.rules.must_use))
        errors: Floats = np.full(len(batch.table), np.nan)
        for index, cell in enumerate(batch.cells.tolist()):
            errors[batch.rows_of(cell)] = costs.cells.rows_of(by_stack, index)
        fits.errors_held_out = errors


def _held_out_rows(batch: Batch, held_out: Ints, by_horizon: bool) -> Iterator[Table]:
    """For each cell."""
    table = batch.table.take(held_out)
    table = with_gaps_filled(table) if table.missing == "fill" else table
    every = Groups.by_series(batch.table)
    by_series = Groups.of(np.arange(len(held_out)), every.labels[held_out], len(every))
    for cell in batch.cells.tolist():
        rows = by_series[batch.labels.series[cell]]
        if by_horizon and table.origins is not None:
            rows = rows[table.origins.horizons[rows] == batch.labels.horizon[cell]]
        yield table.take(rows)
