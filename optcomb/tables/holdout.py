"""The latest rows, or the latest whole origins, that are kept out of a fit in order to score it."""

from dataclasses import dataclass

import numpy as np

from optcomb.core.arrays import Ints, Mask
from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message, Spelling, argument, option
from optcomb.tables.groups import Groups
from optcomb.tables.table import Table
from optcomb.tables.training import Refusals


@dataclass(frozen=True)
class Holdout:
    count: int
    of_origins: bool = False
    """It counts origins, and not rows."""

    @classmethod
    def of(cls, rows: int | None, origins: int | None) -> "Holdout | None":
        """From the arguments `holdout` and `holdout_origins`."""
        if origins is None:
            return None if rows is None else cls(rows)
        if rows is not None:
            names = {"rows": argument("holdout"), "origins": argument("holdout_origins")}
            raise InputError(Message(Code.INVALID_OPTION, "Give either {rows} or {origins}, not both.", **names))
        return cls(origins, of_origins=True)

    @property
    def name(self) -> str:
        return "holdout_origins" if self.of_origins else "holdout"

    @property
    def unit(self) -> str:
        return "origins" if self.of_origins else "rows"

    @property
    def as_given(self) -> Spelling:
        return argument(self.name, self.count)

    def later_counts(self, table: Table, with_actual: Groups, together: bool) -> Ints:
        """For each entry: how many rows, or origins, come after its own.

        Origins are those of its series or, if the series are decided on `together`, those of the whole table.
        """
        if not self.of_origins:
            return with_actual.positions_from_end
        distinct, origins = np.unique(origins_of(table)[with_actual.rows], return_inverse=True)
        if together:
            return np.asarray(len(distinct) - 1 - origins)
        keys, places = np.unique(with_actual.labels * len(distinct) + origins, return_inverse=True)
        return np.asarray(np.searchsorted(keys, (with_actual.labels + 1) * len(distinct)) - 1 - places)


def origins_of(table: Table) -> Ints:
    """By row. In a table that names none, each period is forecast at an origin of its own."""
    return table.time.stamps if table.origins is None else table.origins.time.stamps


def hold_out(table: Table, series: Groups, holdout: Holdout, together: bool) -> tuple[Mask, Mask, Refusals]:
    """By row: whether it was known before the held-out rows were forecast, and whether it is one of those."""
    with_actual = series.where(~np.isnan(table.actual))
    later = holdout.later_counts(table, with_actual, together)
    available = with_actual.reduce(np.maximum, later + 1, 0)
    if at_one_time := together and holdout.of_origins:
        available[:] = available.max(initial=0)
    long_enough = (available > holdout.count) & (holdout.count > 0)
    held = with_actual.where((later < holdout.count) & long_enough[with_actual.labels])
    cutoffs = table.time.stamps - 1 if table.cutoffs is None else table.cutoffs
    if at_one_time:
        earlier = (table.time.stamps <= cutoffs[held.rows].min()) if len(held.rows) else np.zeros(len(table), bool)
    else:
        earlier = series.rows < held.first(held.rows, 0)[series.labels]
        if table.cutoffs is not None:
            earlier &= table.time.stamps <= held.reduce(np.minimum, cutoffs[held.rows], 0)[series.labels]
    is_held = np.zeros(len(table), dtype=bool)
    is_held[held.rows] = True
    earlier &= ~is_held
    empty = with_actual.count(earlier[with_actual.rows]) == 0
    if at_one_time and not empty.all():  # A series that starts later is then simply new.
        return earlier, is_held, {}
    refusals = {
        number: _too_long(holdout, int(available[number]), bool(long_enough[number]))
        for number in np.flatnonzero(empty).tolist()
    }
    return earlier, is_held & ~empty[series.labels], refusals


def _too_long(holdout: Holdout, available: int, long_enough: bool) -> InputError:
    if long_enough:
        template = (
            "No actual was known when the last {rows} {unit} were forecast, so nothing is left to fit on. Hold out "
            "fewer {unit} or, if the origins are none, use {origins} and {horizons}."
        )
        remedies = {"origins": option("data.origin_column", ""), "horizons": option("data.horizon_column", "")}
        return InputError(Message(Code.HOLDOUT_TOO_LONG, template, rows=holdout.count, unit=holdout.unit, **remedies))
    template = "{holdout} must be at least 1 and leave {unit} to fit: the table has {rows} with actuals."
    return InputError(
        Message(Code.HOLDOUT_TOO_LONG, template, holdout=argument(holdout.name), unit=holdout.unit, rows=available)
    )
