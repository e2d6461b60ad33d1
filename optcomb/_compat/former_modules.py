"""Keep a module importable where a release had it, if a pickle can name it. Pickles name a class by its module."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES: dict[str, tuple[str, ...]] = {
    "batch": (),
    "batch.chunks": ("_compat.array_results",),
    "batch.many_results": ("_compat.array_results",),
    "batch.portfolio": ("results.portfolio",),
    "errors": ("core.errors",),
    "models.base.origin": ("problems.provenance",),
    "models.bates_granger": ("models.closed_form",),
    "models.eigen": ("models.closed_form",),
    "models.hellwig": ("models.closed_form",),
    "models.inverse_loss": ("models.closed_form",),
    "models.inverse_rank": ("models.closed_form",),
    "models.mean": ("models.closed_form",),
    "models.variance_covariance": ("models.closed_form",),
    "models.origin": ("problems.provenance",),
    "models.cost": ("purchase.model", "purchase.options"),
    "models.cost.model": ("purchase.model",),
    "models.cost.options": ("purchase.options",),
    "models.formulas": ("fitting.catalogue",),
    "models.regression": ("fitting.catalogue",),
    "models.restricted": ("fitting.catalogue",),
    "options": ("core.options",),
    "records": ("results.records",),
    "studies.chunks": ("_compat.array_results",),
    "studies.comparison": ("results.comparison",),
    "studies.many_results": ("_compat.array_results",),
    "studies.many_studies": ("studies.sweep",),
    "studies.model_file": ("storage.model_file",),
    "studies.prediction": ("results.prediction",),
    "tables.options": ("reading.options", "core.options"),
}
_FORMER_NAMES = {"Origin": "Provenance", "ManyResults": "many_results", "Rows": "ForecastRows"}


class FormerModules:
    """An import hook. It comes last, so it is asked only for a module that does not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "optcomb" or rest not in _HOMES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        for home in _HOMES[module.__name__.partition(".")[2]]:
            moved = vars(import_module(f"optcomb.{home}"))
            names.update({name: value for name, value in moved.items() if not name.startswith("__")})
        names.update({former: names[name] for former, name in _FORMER_NAMES.items() if name in names})
