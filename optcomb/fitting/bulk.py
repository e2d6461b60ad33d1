"""The fast path for many series: group them by shape once, and fit and check each group as arrays."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from optcomb.algorithms.convex.squared_batch import first_duplicates
from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.errors import InputError, OptcombError
from optcomb.fitting import bias
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.fitting.intervals import calibration_rows, spread_of
from optcomb.fitting.solve import solve_spec
from optcomb.models.base.combination import combines
from optcomb.models.base.formulation import Formulation
from optcomb.models.base.spec import Spec
from optcomb.results.combining import weighted_sum
from optcomb.results.records import InputSummary
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import get_solver, version_of
from optcomb.solvers.reuse import solver_agrees
from optcomb.tables.sample import Sample, fill_rows, too_few_left
from optcomb.tables.table import Table


@dataclass(frozen=True)
class SolveEach:
    """The task of `solve_many`. Series that the fast path cannot settle are solved one by one."""

    spec: Spec
    settings: SolverSettings
    holdout: int | None = None

    @property
    def in_bulk(self) -> bool:
        spec = self.spec
        if not combines(spec) or spec.seasons or spec.by_horizon or callable(spec.loss) or self.holdout is not None:
            return False
        if spec.measure.needs_sample or (spec.debias and spec.priced):
            return False
        return spec.stacks_with(self.settings) or (spec.stacked and self.settings.name != "deap")

    @property
    def uses_pyomo(self) -> bool:
        name = self.settings.name
        return self.spec.has_model and name != "auto" and get_solver(name).reads_model

    @property
    def chunk_size(self) -> int:
        return 8 if not self.in_bulk else 200 if self.uses_pyomo else 2000

    def __call__(self, table: Table) -> ChunkResult:
        ids, bounds = table.ids_present(), table.series_bounds
        arrays: dict[str, Any] = {"settled": np.zeros(len(ids), dtype=bool)}
        data: dict[str, Any] = {
            "input": InputSummary.of(table, 0, 0, hashed=False).model_dump(),
            "missing": table.missing,
        }
        if (
            self.in_bulk
            and table.names
            and table.cutoffs is None
            and not (table.residuals or table.levels)
            and not (self.spec.priced and table.missing == "fill" and np.isnan(table.forecasts).any())
            and not self._order_in_doubt(table)
        ):
            arrays = _Bulk(self, table).fit(data)
        data["results"] = {
            str(index): self.one(table.take(slice(bounds[index], bounds[index + 1]))).to_data()
            for index in np.flatnonzero(~arrays["settled"]).tolist()
        }
        return ChunkResult(ids, data, arrays)

    def _order_in_doubt(self, table: Table) -> bool:
        return bool(table.order_warnings) and combines(self.spec) and self.spec.needs_order

    def one(self, table: Table) -> Result:
        try:
            return solve_spec(self.spec, table, self.settings, holdout=self.holdout, repeated=True, wants_interval=True)
        except Exception as error:  # Whatever one series does, the rest must go on.
            return failed_result(self.spec, error, table)


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, OptcombError) else f"{type(error).__name__}: {error}"


def failed_result(spec: Spec, error: Exception, table: Table) -> Result:
    return Result(
        method=spec.method,
        status="failed",
        message=reason_for(error),
        details=spec.lineage(),
        input=InputSummary.of(table, 0, 0, hashed=False),
        specification=spec.to_data(),
    )


class _Bulk:
    """`training`, for all series of a chunk at once."""

    def __init__(self, task: SolveEach, table: Table) -> None:
        assert combines(task.spec)
        self.task, self.spec, self.table = task, task.spec, table
        self.starts, lengths = table.series_bounds[:-1], np.diff(table.series_bounds)
        self.series = np.repeat(np.arange(len(lengths)), lengths)
        position, known = np.arange(len(table)), ~np.isnan(table.actual)
        self.last = np.maximum.reduceat(np.where(known, position, -1), self.starts)
        first = self.starts
        if self.spec.window:
            running = np.cumsum(known)
            known &= running[self.last][self.series] - running < self.spec.window
            first = np.minimum.reduceat(np.where(known, position, len(table)), self.starts)
        self.fills = table.missing == "fill" or self.spec.uses_present
        if np.isnan(table.forecasts.min()):
            present = ~np.isnan(table.forecasts)
            present &= known[:, None]
            self.has = np.logical_or.reduceat(present, self.starts, axis=0)
            lacking = self.has.sum(axis=1)[self.series] - np.count_nonzero(present, axis=1)
            usable = known & (present.any(axis=1) if self.fills else lacking == 0)
        else:
            self.has = np.repeat(self.total(known)[:, None] > 0, len(table.names), axis=1)
            lacking, usable = np.zeros(len(table), dtype=np.int64), known
        self.usable_rows, self.counts = np.flatnonzero(usable), self.total(usable)
        self.known_counts = self.total(known)
        self.out: dict[str, Any] = {
            "rows": self.counts,
            "has": self.has,
            "last_stamp": table.time.stamps[self.last],
            "dropped": self.last - first + 1 - self.counts,
            "filled": self.total(np.where(usable, lacking, 0)),
        }

    def total(self, values: Any) -> Ints:
        return np.add.reduceat(values, self.starts, dtype=np.int64)

    def irregular(self) -> Mask:
        """Series with a repeated time, or with absent periods that a discount must count."""
        time = self.table.time
        odd = np.diff(time.stamps, prepend=0) == 0
        if self.spec.discount:
            odd |= np.diff(time.calendar.ordinals(time.stamps), prepend=0) != time.calendar.step
        odd[self.starts] = False
        return self.total(odd) > 0

    def fit(self, data: dict[str, Any]) -> dict[str, Any]:
        count, width = self.has.shape
        self.out |= {"settled": np.zeros(count, dtype=bool), "weights": np.zeros((count, width))}
        self.out["intercept"], self.out["spread"] = np.zeros(count), np.full((count, 2), np.nan)
        self.future = np.flatnonzero(
            (np.arange(len(self.table)) > self.last[self.series]) & (self.last >= 0)[self.series]
        )
        shapes = np.column_stack(
            [np.where(self.irregular(), 0, self.counts), self.known_counts, np.packbits(self.has, axis=1)]
        )
        order = np.lexsort(shapes.T)
        offsets = np.cumsum(self.counts) - self.counts
        self.concerns: list[str] = []
        for members in np.split(order, np.flatnonzero(np.diff(shapes[order], axis=0).any(axis=1)) + 1):
            rows, known = shapes[members[0], :2].tolist()
            columns = np.flatnonzero(self.has[members[0]])
            starved = not self.fills and too_few_left(rows, known, len(columns))
            if len(columns) and rows >= self.spec.least_rows(len(columns)) and not starved:
                self.fit_group(members, self.usable_rows[offsets[members, None] + np.arange(rows)], columns)
        self.forecast()
        data["concerns"] = self.concerns
        if self.spec.has_model:
            name = self.task.settings.name if self.task.uses_pyomo else "activeset"
            data["solver"] = {"name": name, "version": version_of(get_solver(name))}
        if self.table.time.texts is not None:
            data["future_labels"] = self.table.time.take(self.future).labels()
        return self.out

    def store(self, name: str, members: Ints, values: Any, columns: Ints | None = None) -> None:
        values = np.asarray(values)
        if name not in self.out:
            self.out[name] = np.zeros(self.has.shape[: 1 if columns is None else 2], dtype=values.dtype)
        if columns is None or len(columns) == self.has.shape[1]:
            self.out[name][members] = values
        else:
            self.out[name][np.ix_(members, columns)] = values

    def errors(self, stack: Sample, weights: Floats, intercepts: Floats) -> Floats:
        if rule := self.spec.row_rule:
            return rule.apply(stack.given) + intercepts[:, None] - stack.actual
        errors = (stack.errors @ weights[..., None])[..., 0] + intercepts[:, None]
        excess = weights.sum(axis=1, keepdims=True) - 1
        excess *= np.abs(excess) > 1e-12 * np.abs(weights).sum(axis=1, keepdims=True)  # As in `excess_of`.
        return np.asarray(errors + excess * stack.actual)

    def fit_group(self, members: Ints, rows: Ints, columns: Ints) -> None:
        spec, table = self.spec, self.table
        defined = ~spec.measure.undefined_on(table.actual[rows])
        members, rows = members[defined], rows[defined]
        if not len(members):
            return
        every_row = rows.size == len(table)  # Then they are in order, and need no copy.
        forecasts = table.forecasts.reshape(*rows.shape, -1) if every_row else table.forecasts[rows]
        forecasts = forecasts if len(columns) == len(table.names) else forecasts.take(columns, axis=2)
        names = tuple(table.names[column] for column in columns)
        gaps = np.isnan(forecasts) if spec.row_rule else None
        stack = Sample(names, fill_rows(forecasts) if self.fills else forecasts, table.actual[rows], gaps=gaps)
        stack = stack.aged(-rows.astype(float), spec.discount) if spec.discount else stack
        try:
            spec.require_fit_for(stack.member(0))
            found = spec.weigh_stack(stack)
        except (np.linalg.LinAlgError, InputError):
            return
        weights, intercepts = found.shrunk(spec.shrink)
        settled = np.isfinite(weights).all(axis=1)
        if self.task.uses_pyomo:
            builder = cast(Formulation, spec)
            first = builder.for_solvers(builder.problem(stack.member(0)))
            settled &= solver_agrees(first, stack, found.values, self.task.settings)
        errors = self.errors(stack, weights, intercepts)
        if spec.debias:
            added, shares = bias.intercept_after(errors, stack.when)
            errors, intercepts = errors + added[:, None], intercepts + added
            for name, values in zip(("intercept", *bias.CANDIDATES), (added, *shares.T), strict=True):
                self.store(f"debias {name}", members, values)
        elif spec.warns_of_bias:
            self.store("bias", members, bias.clear_bias(errors, stack.actual))
        counted = errors if stack.importance is None else errors * stack.importance
        self.store("level_multiplier", members, 2 * np.einsum("nt,nt->n", counted, stack.actual))
        self.store("settled", members, settled)
        self.store("weights", members, weights, columns)
        self.store("intercept", members, intercepts)
        self.store("loss", members, spec.measure(errors, stack.actual))
        self.store("sse", members, np.einsum("nt,nt->n", counted, errors))
        twins = {} if "twins" in found.figures else {"twins": first_duplicates(stack.forecasts).astype(np.int16)}
        details = {f"detail {name}": values for name, values in found.details.items()}
        for name, values in (twins | details | found.figures).items():
            self.store(name, members, values, columns if values.ndim == 2 else None)
        self.concerns = list(found.concerns)
        for number, mask in enumerate(found.concerns.values()):
            self.store(f"concern {number}", members, mask, columns)
        if held := calibration_rows(spec, stack.rows, len(columns)):
            earlier = spec.weigh_stack(stack.alone(slice(-held))).shrunk(spec.shrink)
            every = self.errors(stack if spec.debias else stack.take(slice(-held, None)), *earlier)
            later_errors = bias.corrected(every, stack.when)[:, -held:] if spec.debias else every
            self.out["settled"][members] &= ~np.isnan(later_errors).any(axis=1)
            self.out["spread"][members] = spread_of(later_errors, spec.confidence)

    def forecast(self) -> None:
        series, forecasts = self.series[self.future], self.table.forecasts[self.future]
        weights = self.out["weights"][series]
        if rule := self.spec.row_rule:
            values = rule.apply(np.where(weights != 0, forecasts, np.nan))
            lacking = np.isnan(forecasts) & (weights != 0)
        else:
            values, lacking = weighted_sum(forecasts, weights)
        self.out |= {
            "future_series": series,
            "future_stamps": self.table.time.stamps[self.future],
            "future_values": values + self.out["intercept"][series],
            "future_lacking": lacking,
        }
