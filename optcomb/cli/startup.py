"""Import the heavy libraries for a command, without the parts that it will not use."""

import gc
import sys
from contextlib import suppress
from importlib import import_module, util
from types import ModuleType

_UNUSED = ("scipy.stats", "scipy.integrate", "scipy.spatial")


def import_libraries() -> None:
    """Pyomo imports three large parts of SciPy as soon as both are loaded, so it is shown empty ones meanwhile.

    SciPy loads the real ones on first use.
    """
    if "pyomo" in sys.modules or "scipy" in sys.modules:
        return
    gc.disable()  # Imports make many objects and no garbage.
    import_module("scipy")
    empty = [ModuleType(name) for name in _UNUSED]
    sys.modules.update(zip(_UNUSED, empty, strict=True))
    try:
        import_module("pyomo.common.dependencies")
    finally:
        for name in [name for name, module in list(sys.modules.items()) if any(module is one for one in empty)]:
            del sys.modules[name]
    try:
        _import_nnls_alone()
        import_module("optcomb.fitting.catalogue")
    finally:
        gc.freeze()
        gc.enable()


def _import_nnls_alone() -> None:
    """The rest of scipy.optimize would slow a small job by a sixth. If SciPy moves nnls, all is loaded later."""
    if "scipy.optimize" in sys.modules or not (package := util.find_spec("scipy.optimize")):
        return
    sys.modules[package.name] = util.module_from_spec(package)
    try:
        with suppress(ImportError):
            import_module("scipy.optimize._nnls")
    finally:
        del sys.modules[package.name]
