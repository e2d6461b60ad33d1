"""Optimal and cost-aware forecast combination, as explicit Pyomo models with checked answers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from optcomb.batch.many import solve_many
    from optcomb.errors import InputError, OptcombError, OptcombWarning, SolverError
    from optcomb.fitting.solve import solve
    from optcomb.models.cost.model import Bundle, Cost, ErrorCost
    from optcomb.models.formulas import (
        Auto,
        BatesGranger,
        Eigen,
        Hellwig,
        InverseLoss,
        InverseRank,
        Mean,
        Median,
        Trimmed,
        VarianceCovariance,
        Winsorized,
    )
    from optcomb.models.holt_winters.model import HoltWinters
    from optcomb.models.min_loss import MinLoss
    from optcomb.models.regression import LAD, OLS
    from optcomb.models.restricted import ERLS, NERLS
    from optcomb.models.wma.model import WMA
    from optcomb.reading.prices import read_prices
    from optcomb.reading.read import read_table
    from optcomb.results import Result
    from optcomb.solvers.protocol import SolverSettings
    from optcomb.storage.export import export
    from optcomb.storage.loading import load_result
    from optcomb.storage.model_file import read_model
    from optcomb.studies.backtest import compare
    from optcomb.studies.explain import explain
    from optcomb.studies.frontier import frontier
    from optcomb.studies.gaps import gap_study
    from optcomb.studies.harmonics import harmonics
    from optcomb.studies.rolling import rolling_forecasts
    from optcomb.studies.significance import diebold_mariano
    from optcomb.studies.subsets import subsets
    from optcomb.studies.sweep import sweep
    from optcomb.tables.table import Table

# Loaded on first use, so that the command starts without Pyomo, pandas or SciPy.
_EXPORTS = {
    "errors": "InputError OptcombError OptcombWarning SolverError",
    "models.cost.model": "Bundle Cost ErrorCost",
    "models.formulas": "Auto BatesGranger Eigen Hellwig InverseLoss InverseRank Mean Median Trimmed "
    "VarianceCovariance Winsorized",
    "models.holt_winters.model": "HoltWinters",
    "models.min_loss": "MinLoss",
    "models.regression": "LAD OLS",
    "models.restricted": "ERLS NERLS",
    "models.wma.model": "WMA",
    "results": "Result",
    "solvers.protocol": "SolverSettings",
    "studies.backtest": "compare",
    "studies.explain": "explain",
    "storage.export": "export",
    "studies.frontier": "frontier",
    "studies.gaps": "gap_study",
    "studies.harmonics": "harmonics",
    "storage.loading": "load_result",
    "batch.many": "solve_many",
    "storage.model_file": "read_model",
    "studies.rolling": "rolling_forecasts",
    "studies.significance": "diebold_mariano",
    "fitting.solve": "solve",
    "studies.subsets": "subsets",
    "studies.sweep": "sweep",
    "reading.prices": "read_prices",
    "reading.read": "read_table",
    "tables.table": "Table",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = [
    "ERLS",
    "LAD",
    "NERLS",
    "OLS",
    "WMA",
    "Auto",
    "BatesGranger",
    "Bundle",
    "Cost",
    "Eigen",
    "ErrorCost",
    "Hellwig",
    "HoltWinters",
    "InputError",
    "InverseLoss",
    "InverseRank",
    "Mean",
    "Median",
    "MinLoss",
    "OptcombError",
    "OptcombWarning",
    "Result",
    "SolverError",
    "SolverSettings",
    "Table",
    "Trimmed",
    "VarianceCovariance",
    "Winsorized",
    "compare",
    "diebold_mariano",
    "explain",
    "export",
    "frontier",
    "gap_study",
    "harmonics",
    "load_result",
    "read_model",
    "read_prices",
    "read_table",
    "rolling_forecasts",
    "solve",
    "solve_many",
    "subsets",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'optcomb' has no attribute '{name}'")
    return getattr(import_module(f"optcomb.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
