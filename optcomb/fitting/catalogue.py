"""Methods by name: ours, those registered in this process, and those that installed packages offer."""

import re
import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any, TypeVar

from optcomb.core.dotted_keys import parse_value
from optcomb.core.errors import InputError, OptcombWarning, nearest
from optcomb.models.auto import Auto
from optcomb.models.base.combination import Combination
from optcomb.models.base.conflicts import Feature
from optcomb.models.base.spec import Spec, name_of, require_distinct_name
from optcomb.models.closed_form import BatesGranger, Eigen, Hellwig, InverseLoss, InverseRank, Mean, VarianceCovariance
from optcomb.models.erls import ERLS
from optcomb.models.holt_winters import HoltWinters
from optcomb.models.lad import LAD
from optcomb.models.min_loss import MinLoss
from optcomb.models.nerls import NERLS
from optcomb.models.ols import OLS
from optcomb.models.online import Online
from optcomb.models.quantile import Quantile
from optcomb.models.row_rules import Median, Trimmed, Winsorized
from optcomb.models.subset_regression import SubsetRegression
from optcomb.models.wma import WMA
from optcomb.purchase.model import Cost
from optcomb.results.result import Result

Kind = TypeVar("Kind", bound=type[Spec])
SpecChoice = Spec | str | Mapping[str, Any]
_BUILT_IN: tuple[type[Spec], ...] = (
    NERLS,
    ERLS,
    MinLoss,
    Cost,
    OLS,
    LAD,
    BatesGranger,
    VarianceCovariance,
    InverseLoss,
    InverseRank,
    Hellwig,
    Eigen,
    Mean,
    Median,
    Trimmed,
    Winsorized,
    Auto,
    Online,
    Quantile,
    SubsetRegression,
    WMA,
    HoltWinters,
)
METHODS = {name_of(kind): kind for kind in _BUILT_IN}
_registered: dict[str, type[Spec]] = {}


def register_method(kind: Kind) -> Kind:
    """Make a method available by its name in this process: to `solve`, `compare`, `sweep` and model files.

    Use it as a class decorator. To reach the command, name the class in the entry point group `optcomb.methods`.
    """
    _registered[_free_name(kind)] = kind
    return kind


def _free_name(kind: Any) -> str:
    if not (isinstance(kind, type) and issubclass(kind, Spec)):
        raise InputError(f"{kind!r} is no method. Give a class derived from optcomb.Method or from a built-in method.")
    require_distinct_name(kind)
    name = name_of(kind)
    if name in METHODS:
        raise InputError(f"'{name}' is a built-in method. Give {kind.__name__} another name, as method: str = \"...\".")
    if not re.fullmatch("[a-z][a-z0-9_]*", name):
        raise InputError(f"{kind.__name__}: write the name '{name}' in lower-case letters, digits and underscores.")
    return name


@cache
def _installed() -> dict[str, type[Spec]]:
    """All are loaded together, so no file can choose what is imported."""
    by_name: dict[str, type[Spec]] = {}
    for entry in entry_points(group="optcomb.methods"):
        try:
            kind = entry.load()
            if by_name.setdefault(name := _free_name(kind), kind) is not kind:
                raise InputError(f"another package has a method '{name}'. Uninstall one of them.")
        except Exception as error:  # Another package's fault must not stop ours.
            warnings.warn(f"The method plug-in '{entry.name}' failed to load: {error}", OptcombWarning, stacklevel=2)
    return by_name


def known_methods() -> dict[str, type[Spec]]:
    return {**METHODS, **_installed(), **_registered}


def find_method(name: str) -> type[Spec] | None:
    return METHODS.get(name) or _registered.get(name) or _installed().get(name)


def spec_class(method: object) -> type[Spec]:
    name = str(method).strip().lower().replace("-", "_")
    if (kind := find_method(name)) is None:
        raise InputError(
            f"Unknown method '{method}'. {nearest(name, known_methods())} A method of your own must be registered "
            "or installed first."
        )
    return kind


def built_in_name(result: Result) -> str:
    """That of our method which made it, or which a user's class derives from. That class need not be installed."""
    return str(result.details.get("based_on", result.method))


def make_spec(values: Mapping[str, Any]) -> Spec:
    options = dict(values)
    return spec_class(options.pop("method", "nerls"))(**options)


def as_spec(method: Any) -> Spec:
    """From a specification, a [model] section as a dict, or a name with any options, as in auto:debias=true."""
    if isinstance(method, type):
        raise InputError(f"Give a specification, not its class: {method.__name__}().")
    if isinstance(method, Spec):
        return method
    if isinstance(method, Mapping):
        return make_spec(method)
    name, *options = str(method).split(":")
    pairs = (text.partition("=") for text in options)
    return make_spec({**{key.strip(): parse_value(key, value) for key, _, value in pairs}, "method": name})


def applicable(method: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that mean something for a method."""
    kind = spec_class(method)
    excluded = ("method", *kind._inapplicable)
    return {name: value for name, value in options.items() if name in kind.model_fields and name not in excluded}


def carried_over(method: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """The applicable options, and any that no method knows, so that a misspelt key is still an error."""
    known = {name for kind in known_methods().values() for name in kind.model_fields}
    return applicable(method, options) | {name: value for name, value in options.items() if name not in known}


def labelled_combinations(methods: Any, use: Feature) -> dict[str, Combination]:
    """From names, specifications, or a dict of label to either."""
    methods = [methods] if isinstance(methods, str | Spec | type) else methods
    given = methods.items() if isinstance(methods, Mapping) else ((None, method) for method in methods)
    by_name: dict[str, Combination] = {}
    for label, method in given:
        spec = as_spec(method)
        spec._estimator().require_compatible(use)
        assert isinstance(spec, Combination)
        if label is None and isinstance(method, str) and ":" in method:
            label = method
        if label is None and spec.method in by_name and by_name[spec.method] != spec:
            label = f"{spec.method}({', '.join(f'{k}={v}' for k, v in spec.given().items() if k != 'method')})"
        by_name[label or spec.method] = spec
    if not by_name:
        raise InputError("Name at least one method.")
    return by_name
