"""The complete rows that weights are fitted on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints, Mask, distinct
from optcomb.core.errors import InputError, counted, listed
from optcomb.tables.dating import Dating
from optcomb.tables.table import Table

_BLOCK_ROWS = 8192
FADED = 1e-200
"""A row that counts less counts nothing, well before its squares would underflow."""
_FAINT = 1e-10
"""Rows that are multiplied by less cannot decide a weight: rounding in the others would."""


def _row_number(row: int) -> str:
    return f"row {row + 1}"


@dataclass(frozen=True, eq=False)
class Sample:
    """T×m forecasts and T actuals with nothing missing. Leading axes, if any, stack several series."""

    names: tuple[str, ...]
    forecasts: Floats
    actual: Floats
    importance: Floats | None = None
    """How much each row counts; None for 1 each."""
    place: Callable[[int], str] = _row_number
    known_factor: Floats | None = None
    ages: Floats | None = None
    """With a discount, importance = discount ** ages."""
    discount: float = 1.0
    residuals: bool = False
    """The table held errors alone, so the actuals are zeros that stand in."""
    gaps: Mask | None = None
    """Which forecasts were absent, and hold the mean of their row's others."""
    dating: Dating | None = None
    """None for consecutive periods, each forecast when the one before it was known."""
    levels: tuple[float, ...] = ()
    quantiles: Floats | None = None
    """By row, level and forecast; `forecasts` are then the medians. `by_level` turns them into rows."""
    divisor: float | None = None
    """Of mase, once `importance` holds the scales of pooled series."""

    @property
    def when(self) -> Dating:
        return self.dating or Dating.consecutive(self.rows)

    def by_level(self) -> "Sample":
        """Each row once for each of the `levels` in turn, with that level's quantiles as its forecasts."""
        if self.quantiles is None:
            return self
        repeated = replace(self, quantiles=None).take(np.repeat(np.arange(self.rows), len(self.levels)))
        return replace(repeated, forecasts=self.quantiles.reshape(repeated.forecasts.shape))

    @property
    def given(self) -> Floats:
        """The forecasts with NaN in those gaps."""
        return self.forecasts if self.gaps is None else np.where(self.gaps, np.nan, self.forecasts)

    @property
    def rows(self) -> int:
        return int(self.actual.shape[-1])

    @property
    def mass(self) -> Floats:
        return np.asarray(float(self.rows) if self.importance is None else self.importance.sum(axis=-1))

    @cached_property
    def errors(self) -> Floats:
        return self.forecasts - self.actual[..., None]

    def combined_errors(self, weights: Floats) -> Floats:
        """Fw − y, as Ew + y(Σw − 1), which stays precise at a high level."""
        blocks = [self] if self.rows <= _BLOCK_ROWS else self._blocks()
        errors, excess = np.concatenate([block.errors @ weights for block in blocks]), excess_of(weights)
        return errors + excess * self.actual if excess else errors

    def _blocks(self) -> Iterator["Sample"]:
        """Blocks fit the cache, and the errors of a very long table are never all held at once."""
        return (self.take(slice(start, start + _BLOCK_ROWS)) for start in range(0, self.rows, _BLOCK_ROWS))

    def weighted(self, matrix: Floats) -> Floats:
        """Rows scaled so that plain sums of squares respect `importance`."""
        return matrix if self.importance is None else matrix * np.sqrt(self.importance)[..., None]

    def mean(self, matrix: Floats) -> Floats:
        if self.importance is None:
            return np.asarray(matrix.mean(axis=-2))
        return np.asarray((matrix * self.importance[..., None]).sum(axis=-2) / self.mass[..., None])

    def centred(self, squared: bool = True) -> tuple[Floats, Floats]:
        """Forecasts and actual as one matrix about their means, and those means. A constant column is exactly zero.

        So is one that varies only in rows which are too faint for a `squared` loss, or else for a linear one.
        """
        both = np.concatenate([self.forecasts, self.actual[..., None]], axis=-1)
        if self.importance is None:
            means, constant = self.mean(both), (both == both[..., :1, :]).all(axis=-2, keepdims=True)
            apart = np.where(constant, 0.0, both - means[..., None, :])
            apart -= self.mean(apart)[..., None, :]  # A high mean's rounding would set dependent columns apart.
            return apart, means
        # From the heaviest row, a column that has been stuck keeps the digits of its tiny spread.
        heaviest = np.take_along_axis(both, self.importance.argmax(axis=-1)[..., None, None], axis=-2)
        apart = both - heaviest
        sizes = np.stack(
            [np.ones(self.actual.shape), apart[..., -1] ** 2, np.vecdot(self.errors, self.errors)], axis=-2
        )
        sizes *= self.importance[..., None, :]
        faint = sizes @ (apart != 0) <= _FAINT ** (2 if squared else 1) * sizes.sum(axis=-1, keepdims=True)
        apart *= ~faint.all(axis=-2, keepdims=True)
        means = self.mean(apart)
        return apart - means[..., None, :], heaviest[..., 0, :] + means

    @cached_property
    def factor(self) -> Floats:
        """A matrix R of at most m rows with ‖Rw‖² = ‖Ew‖², which is all that a squared loss needs."""
        if self.known_factor is not None:
            return self.known_factor
        if self.rows <= len(self.names):
            return self.weighted(self.errors)
        if self.rows <= _BLOCK_ROWS or self.forecasts.ndim > 2:
            return triangle(self.weighted(self.errors))
        return triangle(np.vstack([block.factor for block in self._blocks()]))

    @cached_property
    def squared_errors(self) -> Floats:
        """Σe² of each forecast."""
        matrix = self.factor if self.known_factor is not None or self.rows > _BLOCK_ROWS else self.weighted(self.errors)
        return np.asarray(np.einsum("...tm,...tm->...m", matrix, matrix))

    def take(self, rows: slice | Ints | Mask) -> "Sample":
        return Sample(
            self.names,
            self.forecasts[..., rows, :],
            self.actual[..., rows],
            None if self.importance is None else self.importance[..., rows],
            lambda row: self.place(int(np.arange(self.rows)[rows][row])),
            ages=None if self.ages is None else self.ages[..., rows],
            discount=self.discount,
            residuals=self.residuals,
            gaps=None if self.gaps is None else self.gaps[..., rows, :],
            dating=self.dating and self.dating.take(rows),
            levels=self.levels,
            quantiles=None if self.quantiles is None else self.quantiles[rows],
            divisor=self.divisor,
        )

    def aged(self, ages: Floats, discount: float | None) -> "Sample":
        """Each row counts by its age, taken from the newest row's so that not all of them underflow to zero."""
        if discount is None or discount == 1:
            return self
        ages = ages - ages.min(axis=-1, keepdims=True)
        importance = np.where((importance := discount**ages) < FADED, 0.0, importance)
        return replace(self, importance=importance, ages=ages, discount=discount, known_factor=None)

    def alone(self, rows: slice | Ints | Mask) -> "Sample":
        """Some rows as a sample to fit on, discounted from their own newest."""
        part = self.take(rows)
        return part if part.ages is None else part.aged(part.ages, self.discount)

    def select(self, columns: Ints) -> "Sample":
        factor = self.known_factor
        return replace(
            self,
            names=tuple(self.names[column] for column in columns),
            forecasts=self.forecasts[..., columns],
            known_factor=None if factor is None else factor[..., columns],
            gaps=None if self.gaps is None else self.gaps[..., columns],
            quantiles=None if self.quantiles is None else self.quantiles[..., columns],
        )

    def member(self, index: int | slice | Ints | Mask) -> "Sample":
        """One or some of the stacked series."""
        importance = None if self.importance is None else self.importance[index]
        ages = None if self.ages is None else self.ages[index]
        gaps = None if self.gaps is None else self.gaps[index]
        return Sample(
            self.names,
            self.forecasts[index],
            self.actual[index],
            importance,
            ages=ages,
            discount=self.discount,
            gaps=gaps,
            dating=self.dating,
        )

    @cached_property
    def duplicates(self) -> list[list[int]]:
        """Groups of identical forecasts."""
        if self.quantiles is not None:
            return self.by_level().duplicates
        groups: dict[bytes, list[list[int]]] = {}
        for column, values in enumerate(self.forecasts.T):
            similar = groups.setdefault((values[:32] + 0.0).tobytes(), [])
            twin = next((group for group in similar if np.array_equal(self.forecasts[:, group[0]], values)), None)
            if twin is None:
                similar.append([column])
            else:
                twin.append(column)
        return [group for similar in groups.values() for group in similar if len(group) > 1]


def excess_of(weights: Floats) -> float:
    """Σw − 1, unless that is only rounding."""
    excess = float(weights.sum()) - 1
    return excess if abs(excess) > 1e-12 * np.abs(weights).sum() else 0.0


def triangle(matrix: Floats) -> Floats:
    """The R of a QR factorisation."""
    if matrix.ndim == 2 and len(matrix) > max(1000, matrix.shape[1]):
        from scipy.linalg.lapack import dgeqrt

        # The recursive routine is several times faster on tall matrices.
        return np.asarray(np.triu(dgeqrt(min(matrix.shape[1], 8), matrix)[0][: matrix.shape[1]]))
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def fill_rows(forecasts: Floats) -> Floats:
    """Put the mean of a row's other forecasts in each gap. A row with none stays empty."""
    missing = np.isnan(forecasts)
    if not missing.any():
        return forecasts
    present = (~missing).sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        means = np.where(missing, 0.0, forecasts).sum(axis=-1, keepdims=True) / present
    return np.where(missing, means, forecasts)


def with_gaps_filled(table: Table) -> Table:
    quantiles = table.quantiles and replace(table.quantiles, values=fill_rows(table.quantiles.values))
    return replace(table, forecasts=fill_rows(table.forecasts), quantiles=quantiles)


@dataclass(frozen=True, eq=False)
class Training:
    """A sample, where in the table it came from, and what was left out."""

    sample: Sample
    rows: Ints
    columns: Ints
    warnings: tuple[str, ...]


def future_start(table: Table) -> int:
    """The first of the trailing rows that have no actual."""
    known = np.flatnonzero(~np.isnan(table.actual))
    return int(known[-1]) + 1 if len(known) else 0


def future_rows(table: Table) -> Table:
    return table.take(slice(future_start(table), None))


def require_one_series(table: Table) -> None:
    if not isinstance(table, Table):
        raise InputError(f"Expected a Table, not a {type(table).__name__}. Use read_table or Table.from_frame.")
    if table.is_pooled:
        return
    if table.holds_many_series:
        raise InputError(
            f"The table holds {len(table.series_bounds) - 1:,} series (column '{table.series_name}'). "
            "Use solve_many, or pick one with table.series(ID)."
        )
    if (row := table.first_duplicate()) is not None:
        raise table.duplicate_time(row)


class TooRaggedError(InputError):
    """Too few rows have every forecast."""


def training(
    table: Table,
    window: int | None = None,
    discount: float | None = None,
    *,
    use_present: bool = False,
    by_horizon: bool = False,
) -> Training:
    """Apply the table's rule for missing values, then the window and the discount.

    With `use_present` any forecast makes a row complete. With `by_horizon` it needs only those that its horizon has.
    """
    if not table.names:
        raise InputError(
            f"The table has the actual '{table.actual_name}' but no forecast columns. Add them or, to forecast "
            "one series, use --method holt_winters or --method wma."
        )
    known = ~np.isnan(table.actual)
    if not known.any():
        raise InputError(f"Column '{table.actual_name}' has no values. Weights need rows with known actuals.")
    if window is not None:
        stamps = distinct(table.time.stamps[known])
        known &= table.time.stamps >= stamps[-min(window, len(stamps))]
    rows = np.flatnonzero(known)
    forecasts = table.forecasts[_compact(rows)]
    missing = np.isnan(forecasts)
    columns = np.flatnonzero(~missing.all(axis=0))
    warnings = []
    if not len(columns):
        raise InputError("No forecast has a value in a row with a known actual. Check the columns and --actual.")
    if len(columns) < len(table.names):
        warnings.append(empty_columns_warning([table.names[column] for column in np.flatnonzero(missing.all(axis=0))]))
        forecasts, missing = forecasts[:, columns], missing[:, columns]
    fills, usable = use_present or table.missing == "fill", ~np.asarray(missing.all(axis=1))
    if by_horizon and table.origins is not None and not fills:
        offered = pd.DataFrame(~missing).groupby(table.origins.horizons[rows]).transform("any").to_numpy()
        usable &= ~(missing & offered).any(axis=1)
    elif not fills:
        usable = ~np.asarray(missing.any(axis=1))
    gaps = missing[usable] if (fills or by_horizon) and missing[usable].any() else None
    if gaps is not None:
        warnings += [filled_warning(int(gaps.sum()), use_present)] * fills
        forecasts = fill_rows(forecasts)
    if not fills and too_few_left(int(usable.sum()), len(usable), len(columns)):
        raise TooRaggedError(
            f"Only {usable.sum()} of {len(usable)} rows have every forecast. Fill the gaps with the mean of each "
            'row\'s other forecasts (missing = "fill", or --set data.missing=fill), choose fewer forecasts, '
            "or use method mean or median, which take those present."
        )
    dropped = int((~usable).sum())
    if not table.is_pooled:
        dropped += int(rows[-1] - (rows[0] if window else 0)) + 1 - len(rows)
    if dropped:
        warnings.append(dropped_warning(dropped))
    if not usable.all():
        rows, forecasts = rows[usable], forecasts[usable]
    names = tuple(table.names[column] for column in columns)
    sample = Sample(
        names,
        forecasts,
        table.actual[_compact(rows)],
        place=lambda row: table.place(rows[row]),
        residuals=table.residuals,
        gaps=gaps,
        dating=Dating.of(table).take(_compact(rows)),
        levels=table.levels,
        quantiles=fill_rows(table.quantiles.values[rows][..., columns]) if table.quantiles and table.levels else None,
    )
    if discount is not None:
        sample = sample.aged(-table.time.periods()[rows].astype(float), discount)
    return Training(sample, rows, columns, tuple(warnings))


def too_few_left(complete: int, rows: int, forecasts: int) -> bool:
    """Dropping is refused when it takes most rows and leaves no more than there are forecasts."""
    return complete == 0 or (2 * complete < rows and complete <= forecasts)


def _compact(rows: Ints) -> slice | Ints:
    """A slice where possible, since that copies nothing."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


def empty_columns_warning(names: list[str]) -> str:
    return f"Dropped the empty column {listed(map(repr, names))}."


def few_rows_warning(rows: int, forecasts: int) -> str:
    return (
        f"Only {counted(rows, 'row')} for {counted(forecasts, 'forecast')}: so few cannot tell them apart, and the "
        "loss in sample flatters the weights. Add rows, or use method mean."
    )


def dropped_warning(count: int) -> str:
    return f"Dropped {counted(count, 'incomplete row')}."


def filled_warning(count: int, use_present: bool = False) -> str:
    if use_present:
        return f"Used the forecasts present in each row; {count:,} {'is' if count == 1 else 'are'} missing."
    return f"Filled {counted(count, 'missing forecast')} with the mean of the row's others."
