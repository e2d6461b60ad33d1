"""What a program can rely on: the public names with their members and parameters, and the command's flags."""

import inspect

import typer
from pydantic import BaseModel

import optcomb as oc
import optcomb.solvers
from optcomb.cli.app import app

_MEMBERS = """
build block replace given to_data to_frame to_json plot save predict weights solved
from_frame from_arrays take select series each_series version solve check_options refusal
"""


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, "required" if one.default is one.empty else shown(one.default)] for one in found]


def shown(default):
    return "function" if callable(default) else repr(default)


def surface():
    """Each entry is a list of [name, kind, default]."""
    found = {}
    for package in (oc, optcomb.solvers):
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
            elif issubclass(value, Exception):
                found[label] = [[base.__name__, "base", ""] for base in value.__mro__[1:]]
            else:
                found[label] = parameters(value)
            for member in _MEMBERS.split():
                if (own := getattr(value, member, None)) is not None:
                    found[f"{label}.{member}"] = parameters(own) if callable(own) else []
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command {name}"] = [
            [flag, "argument" if one.param_type_name == "argument" else kind_of(one), default_of(one)]
            for one in command.params
            for flag in one.opts
        ]
    return found


def kind_of(flag):
    return "switch" if flag.is_flag else "repeated" if flag.multiple else "value"


def default_of(flag):
    return "required" if flag.required else str(flag.default)
