"""The options' own descriptions, for the command and for the manual."""

from optcomb.core.options import Options, described_options, options_help
from optcomb.fitting.catalogue import METHODS, known_methods, spec_class
from optcomb.models.base.combination import Combination
from optcomb.purchase.options import Bundle, ErrorCost
from optcomb.reading.options import ReadOptions
from optcomb.solvers.protocol import SolverSettings

_SECTIONS: dict[str, type[Options]] = {"data": ReadOptions, "solver": SolverSettings}
_PARTS: dict[str, type[Options]] = {"error_cost": ErrorCost, "bundles": Bundle}


def overview() -> str:
    return (
        "`optcomb options NAME` describes the keys of a section or of a method.\n"
        f"Sections: {', '.join(_SECTIONS)}.\nMethods: {', '.join(known_methods())}."
    )


def options_of(name: str) -> str:
    kind = _SECTIONS.get(name) or spec_class(name)
    parts = [f"\n\nWithin {key}:\n{options_help(part)}" for key, part in _PARTS.items() if key in kind.model_fields]
    return (kind.__doc__ or "").strip() + "".join(parts)


def manual_page() -> str:
    """docs/options.md. Options that several methods describe alike stand once."""
    shared, by_methods = described_options(Combination), dict[str, list[tuple[str, str, str]]]()
    users: dict[tuple[str, str, str], list[str]] = {}
    for name, kind in METHODS.items():
        for option in described_options(kind):
            if not issubclass(kind, Combination) or option not in shared:
                users.setdefault(option, []).append(name)
    for option, names in users.items():
        by_methods.setdefault(", ".join(f"`{name}`" for name in names), []).append(option)
    tables = {
        "`[data]`": described_options(ReadOptions),
        "Every combination method": shared,
        **by_methods,
        **{f"Within `{key}`": described_options(part) for key, part in _PARTS.items()},
        "`[solver]`": described_options(SolverSettings),
    }
    lines = [
        "# Options",
        "",
        "Each is a key of a [model file](model-files.md), a `--set KEY=VALUE` and a keyword in Python.",
        "`optcomb options NAME` and Python's `help()` show the same descriptions, for just one method's options.",
    ]
    for title, options in tables.items():
        lines += ["", f"## {title}", "", "| Key | Default | Meaning |", "|---|---|---|"]
        lines += [f"| `{key}` | {default and f'`{default}`'} | {text} |" for key, default, text in options]
    return "\n".join(lines) + "\n"
