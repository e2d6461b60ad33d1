"""The words and tables for frontiers and sweeps."""

from collections import Counter, defaultdict
from typing import Any

import pandas as pd

from optcomb.core.errors import counted, joined
from optcomb.core.messages import Message, shown
from optcomb.report.codes import ReportCode
from optcomb.report.many import status_counts
from optcomb.report.purchase_words import actions
from optcomb.results.document import Document, Section, amount, mix, show
from optcomb.results.result import SOLVED, Result, ResultList
from optcomb.studies.frontier import Frontier
from optcomb.studies.sweep import ManySweeps, Sweep

_OF_SOLVERS = ["status", "seconds", "objective", "bound", "gap", "agrees"]


def _answer(result: Result) -> str | None:
    if not result.solved:
        return result.message and shown(result.message)
    weights = mix(result.weight_by_name or {})
    if result.cost is None:
        return weights
    return actions(result) + ("" if "paid" in result.details else f": {weights}")


def _compact(results: ResultList) -> pd.DataFrame:
    """The weights in one column, so that a row fits a screen."""
    table = results.to_frame()
    table = table.drop(
        columns=[name for name in table if str(name).startswith("weight_") or name in ("bought", "reason")]
    )
    names = {result.loss.name for result in results if result.loss}
    table = table.rename(columns={"loss_value": names.pop() if len(names) == 1 else "loss value"})
    heading = "decision" if any(result.cost for result in results) else "weights"
    if not all(result.solved for result in results):
        heading += " or reason"
    answers: Any = list(map(_answer, results))
    return table.assign(**{heading: answers})


def _document(title: str, headline: str, lead: list[str], sections: list[Section], results: ResultList) -> Document:
    warnings = list(dict.fromkeys(text for result in results for text in result.warnings))
    notes = list(dict.fromkeys(text for result in results for text in result.notes))
    return Document(title, headline, sections, warnings, notes, lead)


def describe_frontier(points: Frontier) -> Document:
    first, last = points[0], points[-1]
    if first.cost is None or last.cost is None or first.loss is None or last.loss is None:
        return _document("frontier", first.message or first.status, [], [], points)
    headline = (
        f"{counted(len(points), 'choice')} worth considering, from paying {amount(first.cost.input)} for "
        f"{first.loss.name} {show(first.loss.value, 4)} to paying "
        f"{amount(last.cost.input)} for {show(last.loss.value, 4)}."
    )
    if first.status == "optimal":
        lead = "No other choice is both cheaper and more accurate. Every point is proved."
    else:
        lead = first.message or first.status
    table = _compact(points).drop(columns="status")
    if not first.cost.error:
        table = table.drop(columns=["total_cost", "error_cost"])
    caveat = Message(ReportCode.LIMITS_NOT_APPLIED, "Budgets and beat_best are not applied here.")
    return _document("frontier", headline, [lead], [Section("Frontier", [caveat], table, most_rows=100)], points)


def describe_sweep(results: Sweep) -> Document:
    if results[0].seconds is not None:
        return _solvers(results)
    table, solved = _compact(results), [result for result in results if result.solved]
    count, lead = counted(len(results), "scenario"), []
    if not solved:
        headline = f"None of the {count} has an answer."
    elif choices := Counter(actions(result) for result in solved if result.cost):
        headline = (
            f"Over {count} there {'is' if len(choices) == 1 else 'are'} {counted(len(choices), 'distinct purchase')}."
        )
        lead = [f"In {times:,}: {choice}." for choice, times in choices.most_common(4)]
    else:
        headline = _range_of_losses(solved, count)
    if solved and len(solved) < len(results):
        lead.append(f"{len(results) - len(solved):,} cannot be met or could not be solved.")
    lines = [f"Status: {status_counts(table['status'])}."]
    return _document("sweep", headline, lead, [Section("Scenarios", lines, table, most_rows=100)], results)


def _range_of_losses(solved: list[Result], count: str) -> str:
    losses = [
        (one.loss.value, one.loss.name, one.scenario or {}) for one in solved if one.loss and one.loss.value is not None
    ]
    if len({name for _, name, _ in losses}) != 1:
        return f"{count}, each judged by its loss loss."
    (least, name, best), (most, _, _) = (pick(losses, key=lambda loss: loss[0]) for pick in (min, max))
    where = ", ".join(f"{key} = {value}" for key, value in best.items())
    return f"Over {count}, the {name} on the fitted rows runs from {show(least, 4)} ({where}) to {show(most, 4)}."


def solver_label(result: Result) -> str:
    scenario = result.scenario or {}
    return str(
        scenario.get("solver", scenario.get("solver.name", ", ".join(f"{k} = {v}" for k, v in scenario.items())))
    )


def _solvers(results: Sweep) -> Document:
    table = results.to_frame()
    table = table[[*(results[0].scenario or {}), *_OF_SOLVERS, "reason"]].round({"seconds": 3})
    if table["reason"].isna().all():
        table = table.drop(columns="reason")
    headline, lead = _verdict_on_solvers(results)
    lines = ["agrees: its objective is within a millionth of the best. seconds: building, solving and checking."]
    return _document("solvers", headline, lead, [Section("Solvers", lines, table, most_rows=100)], results)


def _verdict_on_solvers(results: Sweep) -> tuple[str, list[str]]:
    """The headline, and the sentences that follow it."""

    def labels(agrees: bool | None) -> list[str]:
        return list(dict.fromkeys(solver_label(result) for result in results if result.agrees is agrees))

    apart, silent = labels(False), labels(None)
    alike = [label for label in labels(True) if label not in apart]
    if alike and all(result.solver and result.solver.name == "formula" for result in results if result.solved):
        return f"{results[0].method} is a formula, so no solver is used.", []
    lead = []
    if complete := [label for label in alike if label not in silent]:
        lead.append(_quickest(results, complete))
    if never := [label for label in silent if label not in (*alike, *apart)]:
        lead.append(f"There is no answer from {joined(never)}; the table says why.")
    if sometimes := [label for label in silent if label not in never]:
        lead.append(f"There is no answer from {joined(sometimes)} in some scenarios; the table says why.")
    return _agreement(alike, apart, silent), lead


def _agreement(alike: list[str], apart: list[str], silent: list[str]) -> str:
    if apart:
        return f"The solvers disagree: {joined(apart)} fell short of the best answer."
    if len(alike) > 1:
        partly = " wherever they have one" if {*alike} & {*silent} else ""
        return f"The solvers agree: {joined(alike)} give the same answer{partly}."
    return f"Only {alike[0]} gave an answer." if alike else "No solver gave an answer."


def _quickest(results: Sweep, labels: list[str]) -> str:
    seconds: defaultdict[str, float] = defaultdict(float)
    for result in results:
        seconds[solver_label(result)] += result.seconds or 0.0
    quickest = min(labels, key=seconds.__getitem__)
    return f"{quickest} was quickest, at {seconds[quickest]:.2g} s."


def describe_many_sweeps(sweeps: ManySweeps) -> Document:
    table = sweeps.to_frame()
    each, unsolved = len(table) // len(sweeps), int((~table["status"].isin(SOLVED)).sum())
    headline = f"{counted(each, 'scenario')} for each of {counted(len(sweeps), 'series')}."
    if unsolved:
        lead = [f"{unsolved:,} of the {len(table):,} cannot be met or could not be solved."]
    else:
        lead = ["All have an answer."]
    if "agrees" in table:
        lead.append(f"A solver fell short of the best answer in {int(table['agrees'].eq(False).sum()):,} of them.")
    compact = table.drop(columns=table.filter(regex="^weight_").columns).dropna(axis=1, how="all")
    section = Section("Scenarios", [f"Status: {status_counts(table['status'])}."], compact)
    return Document("sweep", headline, [section], lead=lead)
