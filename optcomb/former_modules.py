"""Keep the modules of release 0.1.0 importable where they have since moved. Pickles name a class by its module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "models.formulas": ("models.catalogue",),
    "models.regression": ("models.catalogue",),
    "models.restricted": ("models.catalogue",),
    "models.spec": ("models.base.combination",),
    "solvers.program": ("programs.program",),
    "studies.bulk": ("batch.bulk",),
    "studies.chunks": ("batch.chunks",),
    "studies.export": ("storage.export",),
    "studies.loading": ("storage.loading",),
    "studies.many": ("batch.many",),
    "studies.many_results": ("batch.many_results",),
    "studies.many_studies": ("studies.sweep",),
    "studies.model_file": ("storage.model_file",),
    "tables.delimited": ("reading.delimited",),
    "tables.options": ("reading.options", "options"),
    "tables.prices": ("reading.prices",),
    "tables.reading": ("reading.read",),
}


class FormerModules:
    """An import hook. It comes last, so it is asked only for a module that does not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "optcomb" and rest in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(f"optcomb.{home}") for home in _HOMES[module.__name__.partition(".")[2]]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("_")})
