"""Any combination method as a scikit-learn regressor. It needs the extra `sklearn`."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError, SolverError
from optcomb.fitting.catalogue import SpecChoice, as_spec
from optcomb.fitting.solving import solve_table
from optcomb.models.base.conflicts import Feature
from optcomb.models.base.estimator import Context
from optcomb.solvers.registry import SolverChoice, settings_from
from optcomb.tables.calendars import Timeline
from optcomb.tables.table import Table

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "optcomb.sklearn needs scikit-learn: pip install '.[sklearn]' in the optcomb checkout."
    ) from error

__all__ = ["CombinationRegressor"]


class CombinationRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Combine the columns of X, which are forecasts of y, with rows in time order.

    `spec` is a specification or a method's name; by default the weights are those of nerls, on the simplex. Every
    column is taken as a forecast. After `fit`, `coef_` and `intercept_` hold the weights, and `result_` the checked
    Result. A rule with no fixed weights, such as the median, has no `coef_`.
    """

    def __init__(self, spec: SpecChoice | None = None, *, solver: SolverChoice = None) -> None:
        self.spec, self.solver = spec, solver

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # Features that are no forecasts of y cannot be averaged into it.
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        spec = as_spec("nerls" if self.spec is None else self.spec)
        estimator = spec._estimator()
        estimator.require_compatible(Feature.SCIKIT_LEARN)
        forecasts, actual = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        if len(actual) < (least := estimator.spec.least_rows(forecasts.shape[1])):
            raise InputError(f"{spec.method} needs {least} rows or more, but n_samples = {len(actual)}. Add rows.")
        table = replace(self._table(forecasts), actual=actual.astype(float))
        result = solve_table(estimator, table, Context(settings_from(self.solver)))
        if not result.solved:
            raise SolverError(f"{spec.method} is {result.status}. {result.message}")
        self.result_, self.intercept_ = result, result.intercept
        self.__dict__.pop("coef_", None)
        if result.weight_by_name is not None:
            self.coef_ = result.weights.to_numpy(copy=True)
        return self

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        return np.asarray(self.result_._combine(self._table(validate_data(self, X, dtype=np.float64, reset=False)))[0])

    def _table(self, forecasts: Floats) -> Table:
        names = getattr(self, "feature_names_in_", None)
        names = tuple(f"f{column + 1}" for column in range(forecasts.shape[1])) if names is None else tuple(names)
        rows = np.arange(1, len(forecasts) + 1)
        return Table(names, forecasts, np.full(len(rows), np.nan), Timeline(rows), rows)
