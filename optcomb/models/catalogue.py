"""Specifications by the value of `method`."""

from collections.abc import Mapping
from typing import Any

from optcomb.errors import InputError, nearest
from optcomb.models import formulas
from optcomb.models.base.spec import Combination, Spec
from optcomb.models.cost.model import Cost
from optcomb.models.holt_winters.model import HoltWinters
from optcomb.models.min_loss import MinLoss
from optcomb.models.regression import LAD, OLS
from optcomb.models.restricted import ERLS, NERLS
from optcomb.models.wma.model import WMA

_ALL: tuple[type[Spec], ...] = (
    NERLS,
    ERLS,
    MinLoss,
    Cost,
    OLS,
    LAD,
    formulas.BatesGranger,
    formulas.VarianceCovariance,
    formulas.InverseLoss,
    formulas.InverseRank,
    formulas.Hellwig,
    formulas.Eigen,
    formulas.Mean,
    formulas.Median,
    formulas.Trimmed,
    formulas.Winsorized,
    formulas.Auto,
    WMA,
    HoltWinters,
)
METHODS: dict[str, type[Spec]] = {kind.model_fields["method"].default: kind for kind in _ALL}


def spec_class(method: object) -> type[Spec]:
    name = str(method).strip().lower().replace("-", "_")
    if name not in METHODS:
        raise InputError(f"Unknown method '{method}'. {nearest(name, METHODS)}")
    return METHODS[name]


def make_spec(values: Mapping[str, Any]) -> Spec:
    options = dict(values)
    return spec_class(options.pop("method", "nerls"))(**options)


def applicable(method: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that mean something for a method."""
    kind = spec_class(method)
    excluded = ("method", *getattr(kind, "inapplicable", ()))
    return {name: value for name, value in options.items() if name in kind.model_fields and name not in excluded}


def carried_over(method: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """The applicable options, and any that no method knows, so that a misspelt key is still an error."""
    known = {name for kind in METHODS.values() for name in kind.model_fields}
    return applicable(method, options) | {name: value for name, value in options.items() if name not in known}


def labelled_combinations(methods: Any) -> dict[str, Combination]:
    """From names, specifications, or a dict of label to either."""
    methods = [methods] if isinstance(methods, str | Spec) else methods
    given = methods.items() if isinstance(methods, Mapping) else ((None, method) for method in methods)
    found: dict[str, Combination] = {}
    for label, method in given:
        spec = method if isinstance(method, Spec) else make_spec({"method": method})
        if not isinstance(spec, Combination):
            raise InputError(f"{spec.method} forecasts one series. Turn it into a column first, with `rolling`.")
        if label is None and spec.method in found and found[spec.method] != spec:
            label = f"{spec.method}({', '.join(f'{k}={v}' for k, v in spec.given().items() if k != 'method')})"
        found[label or spec.method] = spec
    if not found:
        raise InputError("Name at least one method.")
    return found
