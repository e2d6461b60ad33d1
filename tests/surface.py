"""What a program can rely on: the public names with their members and parameters, and the command's flags."""

import inspect
from typing import Literal, get_args, get_origin, get_type_hints

import typer
from pydantic import BaseModel
from support import ROOT

import optcomb as oc
import optcomb.sklearn
import optcomb.solvers
from optcomb.cli.app import app

_MEMBERS = """
build block replace given to_data to_frame to_json plot save predict weights solved
from_frame from_arrays take select series each_series version solve check_options refusal
"""
_OF_METHODS = "constraints objective least_rows"
_METHOD_CONSTANTS = "least_weight has_intercept"
_OF_ONE_CLASS = {
    "Data": "actual forecasts errors importance bias moments covariance combined_errors",
    "Result": "predict_quantiles update",
    "Problem": "model",
    "CombinationRegressor": "fit score get_params set_params",
}
_OF_EVERY_RESULT = "to_data to_frame to_json plot save"
_OF_MANY = "weights status summary forecasts predict predict_quantiles update warnings notes keys values items"
# These classes have no public name, so each is reached through a saved result of its kind.
_OF_RETURNED = {
    "many": _OF_MANY,
    "shared": f"{_OF_MANY} portfolio",
    "compare": "summary by_horizon weights_over_time",
    "frontier": "",
    "sweep": "",
    "many_sweeps": "keys values items",
    "subsets": "losses shares ranking",
    "gaps": "",
    "harmonics": "",
    "predict": "",
}


def parameters(function):
    found = []
    for one in inspect.signature(function).parameters.values():
        found.append([one.name, one.kind.name, "required" if one.default is one.empty else shown(one.default)])
        if one.kind is one.VAR_KEYWORD:
            found += [[key, "keyword", ""] for keys in get_args(one.annotation) for key in get_type_hints(keys)]
    return found


def choices(annotation):
    parts = get_args(annotation)
    return parts if get_origin(annotation) is Literal else [choice for part in parts for choice in choices(part)]


def members(label, owner, names):
    present = {name: getattr(owner, name, None) for name in names.split()}
    return {
        f"{label}.{name}": parameters(own) if callable(own) else [] for name, own in present.items() if own is not None
    }


def shown(default):
    return "function" if callable(default) else repr(default)


def surface():
    """Each entry is a list of [name, kind, default]."""
    found = {}
    for package in (oc, optcomb.solvers, optcomb.sklearn):
        for name in package.__all__:
            value, label = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(value):
                found[label] = parameters(value)
                continue
            if issubclass(value, BaseModel):
                fields = value.model_fields.items()
                found[label] = [
                    [key, "field", "required" if f.is_required() else "made" if f.default_factory else repr(f.default)]
                    for key, f in fields
                ]
                found[label] += [[key, "choice", repr(one)] for key, f in fields for one in choices(f.annotation)]
            elif issubclass(value, Exception):
                found[label] = [[base.__name__, "base", ""] for base in value.__mro__[1:]]
            else:
                found[label] = parameters(value)
            found |= members(label, value, f"{_MEMBERS} {_OF_ONE_CLASS.get(name, '')}")
            if issubclass(value, BaseModel) and "method" in value.model_fields and value is not oc.Result:
                found |= members(label, value, _OF_METHODS) | constants(label, value)
    return found | returned() | commands()


def constants(label, method):
    spec = method.model_construct()
    present = [name for name in _METHOD_CONSTANTS.split() if hasattr(spec, name)]
    return {f"{label}.{name}": [[name, "value", repr(getattr(spec, name))]] for name in present}


def returned():
    found = {}
    for kind, names in _OF_RETURNED.items():
        result = oc.load_result(ROOT / f"tests/saved/b2ce109/results/{kind}.json")
        found |= members(f"result {kind}", result, f"{_OF_EVERY_RESULT} {names}")
    return found | members("model file", oc.read_model(ROOT / "tests/saved/b2ce109/model.toml"), "spec table solver")


def commands():
    root = typer.main.get_command(app)
    return {
        f"command {name}": [
            [flag, "argument" if one.param_type_name == "argument" else kind_of(one), default_of(one)]
            for one in command.params
            for flag in (*one.opts, *one.secondary_opts)
        ]
        for name, command in {"optcomb": root, **root.commands}.items()
    }


def kind_of(flag):
    return "switch" if flag.is_flag else "repeated" if flag.multiple else "value"


def default_of(flag):
    return "required" if flag.required else str(flag.default)
