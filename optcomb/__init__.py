"""Optimal and cost-aware forecast combination, as explicit Pyomo models with checked answers."""

import pkgutil as _pkgutil
import re as _re
import sys as _sys
from importlib import import_module as _import_module
from typing import Any as _Any

from optcomb._compat import former_modules
from optcomb.core import services
from optcomb.version import __version__ as __version__

# The public names stand in __init__.pyi. Each is loaded on first use, so that the command starts without Pyomo,
# pandas or SciPy.
_STUB = (_pkgutil.get_data(__name__, "__init__.pyi") or b"").decode()
_HOMES = {name: module for module, name in _re.findall(r"^from (\S+) import ([^_]\w*)", _STUB, _re.MULTILINE)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'optcomb' has no attribute '{name}'")
    return getattr(_import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


services.FRAME_READER.provided_by("optcomb.reading.read")
services.UPDATER.provided_by("optcomb.studies.updating")
services.DISPLAY.provided_by("optcomb.report.display")
_sys.meta_path.append(former_modules.FormerModules())
