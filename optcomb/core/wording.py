"""Remedies in the reader's own terms: flags on the command line, and arguments in Python.

A message may be written in either. `spoken` turns it into the one that is wanted, and changes nothing the second time.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from optcomb.core.messages import Message, worded_for

_on_command_line = False
_Rules = list[tuple[str, str | Callable[[re.Match[str]], str]]]
_VALUE = r"('[^']*'|\[\]|[.,](?= |$)|[^\s;)]*?)(?=[.,;)]*(?: |$))"


def _literal(text: str) -> str:
    if re.fullmatch(r"\d+|N|\[\]|true", text):
        return text.capitalize()
    if len(text) > 1 and "," in text and text[0] != "'":
        return "[" + ", ".join(map(_literal, text.split(","))) + "]"
    return '"' + text.strip("'") + '"'


_AS_ARGUMENTS: _Rules = [
    (r" \(--set \w+=\w+\)|, or --set data\.missing=fill| to the model file, or use --set \S+=VALUE", ""),
    (r"--series NAME \(series= in Python\)", 'series="NAME"'),
    (r"--resume \(resume=True in Python\)|--resume", "resume=True"),
    (r"--set data\.decimal=([.,])", r'decimal="\1"'),
    (rf"--set data\.where\.([^=]+)={_VALUE}", lambda found: f'where={{"{found[1]}": {_literal(found[2])}}}'),
    (r"(?:--set )?\bdata\.(\w+_column)=(?=[.,;]?(?: |$))", r'\1=""'),
    (rf"(?:--set (?:data\.)?|\bdata\.(?=\w+_column))(\w+)={_VALUE}", lambda found: f"{found[1]}={_literal(found[2])}"),
    (r"(?:--set data\.|\bdata\.(?=\w+_column))(\w+)", r"\1="),
    (r"--actuals-file", "actuals_path="),
    (r"--(actual|time|series) NAME", r'\1="NAME"'),
    (r"--method (holt_winters|wma)", r'method "\1"'),
    (r" with --method\b", ""),
    (r"`compare --pooled`", "compare(..., pooled=True)"),
    (r"--vary KEY=VALUES or --scenarios FILE", "vary={KEY: VALUES} or scenarios="),
    (r"`optcomb solve --out`|--out result\.json", 'result.save("result.json")'),
    (r"--out or --json has", ".to_frame() or .save() has"),
    (r"`optcomb frontier`", "frontier()"),
    (r"(?<![\w'-])--(actual|time|series|sheet|jobs|scheduler|holdout)\b(?!-)", r"\1="),
    (r"\b(debias|validate) = true", r"\1=True"),
]
_AS_FLAGS: _Rules = [
    (
        r"\b([Ss]et|[Uu]se|with|or) (purchase|missing|seasonal|trend|loss|validate) = "
        r'"?(\w+)"?(?=[.,]| too)(?!, or --set)',
        r"\g<0> (--set \2=\3)",
    ),
    (r'Use method = "(\w+)"', r"Use --method \1"),
    (r"longer time_limit", "longer --time-limit"),
    (r"solver='(\w+)'", r"--solver \1"),
    (r" \((?:series=|resume=True) in Python\)", ""),
    (r"Use solve_many, or pick one with table\.series\(ID\)", "Choose one with --set data.where.KEY=ID"),
    (r"; for one season's model, pass its rows with table\.take\(rows\)", ""),
    (r"^holdout = (\d+)", r"--holdout \1"),
    (r"^pattern, start, holdout and best", "--pattern, --start, --holdout and --best"),
    (r"^holdout and window must be at least 1, and gap", "--holdout and --window must be at least 1, and --gap"),
    (r"^holdout and refit", "--holdout and --refit"),
    (r"; share between", "; --random between"),
    (r"trend_degree from", "--trend-degree from"),
    (r"^(holdout|jobs|pooled) (must|gives)", r"--\1 \2"),
    (r"(by|Use) (test or )?holdout( in place of test)?", lambda found: re.sub("(test|holdout)", r"--\1", found[0])),
    (r"a test table or a holdout", "--test or --holdout"),
    (r"jobs or a scheduler", "--jobs or --scheduler"),
    (r"Leave out pooled", "Leave out --pooled"),
]


def spoken(text: str) -> str:
    if isinstance(text, Message):
        return text
    if not (_on_command_line or "--" in text or "`" in text or "= true" in text):
        return text
    for pattern, replacement in _AS_FLAGS if _on_command_line else _AS_ARGUMENTS:
        text = re.sub(pattern, replacement, text)
    return text


def is_on_command_line() -> bool:
    return _on_command_line


@contextmanager
def on_command_line(flag: bool = True) -> Iterator[None]:
    global _on_command_line
    before, _on_command_line = _on_command_line, flag
    try:
        with worded_for("cli" if flag else "python"):
            yield
    finally:
        _on_command_line = before
