"""A specification and one series' table to a checked Result."""

from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.combine import combine
from optcomb.fitting.held_out import Split
from optcomb.models.base.combination import combines
from optcomb.models.base.modelled import UserModel
from optcomb.models.base.series_method import forecasts_one_series
from optcomb.models.base.spec import Spec
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import require_installed
from optcomb.tables.table import Table


def solve_spec(
    spec: Spec,
    table: Table,
    settings: SolverSettings,
    test: Table | None = None,
    holdout: int | None = None,
    repeated: bool = False,
    progress: Progress = silent,
    held: UserModel | None = None,
    wants_interval: bool = False,
) -> Result:
    if not spec.has_model or spec.needs_one_series:
        require_installed(settings)  # A solver that is not needed may still be misspelt.
    if test is not None and holdout is not None:
        raise InputError("Give either a test table or a holdout, not both.")
    if forecasts_one_series(spec):
        if test is not None or holdout is not None:
            raise InputError(f"{spec.method} is scored out of sample by `rolling` and `gaps`, not by test or holdout.")
        return spec.fit_series(table, settings, repeated, held)
    assert combines(spec)
    return combine(spec, Split.of(spec, table, test, holdout), settings, repeated, progress, held, wants_interval)
