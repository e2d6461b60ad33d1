"""What a fit or a study returns, as plain data."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    """Earlier releases had Result in a module of this name, which their pickles still give."""
    if name != "Result":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return import_module("optcomb.results.result").Result
