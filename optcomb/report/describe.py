"""The words and tables for each kind of result."""

from functools import singledispatch
from typing import Any

import pandas as pd

from optcomb.batch.many_results import ManyResults
from optcomb.batch.portfolio import Portfolio
from optcomb.document import Document, Section, mix, money, show
from optcomb.errors import counted, listed
from optcomb.report.horizons import backtest_by_horizon
from optcomb.report.single import COVERAGE, coverage_columns, describe_result
from optcomb.results import Result, ResultList
from optcomb.studies.comparison import Comparison
from optcomb.studies.frontier import Frontier
from optcomb.studies.gaps import GapStudy
from optcomb.studies.harmonics import Harmonics
from optcomb.studies.prediction import Rows
from optcomb.studies.subsets import Subsets
from optcomb.studies.sweep import ManySweeps, Sweep


@singledispatch
def describe(result: Any) -> Document:
    raise TypeError(f"no description for {type(result).__name__}")


describe.register(Result, describe_result)


def _counts(statuses: "pd.Series[str]") -> str:
    return ", ".join(f"{count:,} {status}" for status, count in statuses.value_counts().items())


def _compact(results: ResultList) -> pd.DataFrame:
    """The weights in one column, so that a row fits a screen."""
    table = results.to_frame()
    table = table.drop(
        columns=[name for name in table if str(name).startswith("weight_") or name in ("bought", "reason")]
    )
    answers: Any = [mix(result.weight_by_name or {}) if result.solved else result.message for result in results]
    names = {result.loss.name for result in results if result.loss}
    table = table.rename(columns={"loss_value": names.pop() if len(names) == 1 else "loss value"})
    if any("paid" in result.details for result in results):
        paid = ([line["name"] for line in result.details.get("paid", ()) if line["bought"]] for result in results)
        return table.assign(
            buy=[
                listed(names) or "nothing" if one.solved else str(one.message)
                for names, one in zip(paid, results, strict=True)
            ]
        )
    return table.assign(**{"weights" if all(result.solved for result in results) else "weights or reason": answers})


def _shared(results: ResultList) -> dict[str, list[str]]:
    return {
        "warnings": list(dict.fromkeys(text for result in results for text in result.warnings)),
        "notes": list(dict.fromkeys(text for result in results for text in result.notes)),
    }


@describe.register
def _frontier(points: Frontier) -> Document:
    first, last = points[0], points[-1]
    if first.cost is None or last.cost is None or first.loss is None or last.loss is None:
        return Document("frontier", first.message or first.status, **_shared(points))  # type: ignore[arg-type]
    proof = "Every point is proved." if first.status == "optimal" else str(first.message)
    headline = (
        f"{counted(len(points), 'choice')} worth considering, from {first.loss.name} {show(first.loss.value)} "
        "at input cost "
        f"{money(first.cost.input)} to {show(last.loss.value)} at {money(last.cost.input)}. {proof}"
    )
    table = _compact(points).drop(columns=["status"] + ([] if first.cost.error else ["total_cost", "error_cost"]))
    lines = ["No other choice is both cheaper and more accurate. Budgets and beat_best are not applied here."]
    return Document("frontier", headline, [Section("Frontier", lines, table, most_rows=100)], **_shared(points))


@describe.register
def _sweep(results: Sweep) -> Document:
    table = _compact(results)
    headline = f"{counted(len(results), 'scenario')}: {_counts(table['status'])}."
    if choices := {result.bought for result in results if result.bought is not None}:
        headline += f" They make {counted(len(choices), 'distinct purchase')}."
    return Document("sweep", headline, [Section("Scenarios", table=table, most_rows=100)], **_shared(results))


@describe.register
def _many_sweeps(sweeps: ManySweeps) -> Document:
    table = sweeps.to_frame()
    headline = f"{counted(len(table), 'scenario')} over {counted(len(sweeps), 'series')}: {_counts(table['status'])}."
    return Document(
        "sweep",
        headline,
        [Section("Scenarios", table=table.drop(columns=table.filter(regex="^weight_").columns))],
    )


@describe.register
def _many(results: ManyResults) -> Document:
    table, weights = results.to_frame(), results.weights.dropna(how="all")
    sections = []
    if weights.size:
        usage = pd.DataFrame(
            {
                "forecast": weights.columns,
                "weight": weights.mean().to_numpy(),
                "series using it": (weights != 0).sum().to_numpy(),
            }
        )
        sections.append(Section("Mean weights", table=usage.sort_values("weight", ascending=False)))
    unsolved = table["status"].isin(("failed", "infeasible"))
    if unsolved.any():
        sections.append(
            Section(
                "Series with no answer",
                table=table.loc[unsolved, [*table.columns[: table.columns.get_loc("rows")], "status", "reason"]],
                most_rows=10,
            )
        )
    shown = table.drop(columns="reason")
    if weights.shape[1] > 6:
        shown = shown.drop(columns=shown.filter(regex="^weight_").columns)
    sections.append(Section("Series", table=shown, most_rows=10))
    if len(ahead := results.forecasts().dropna(axis=1, how="all")):
        levels = ahead.filter(regex=r"^q0\.\d+$").columns
        sections += _forecast_sections(ahead.drop(columns=levels))
        sections += [Section("Forecast quantiles", table=ahead, brief=False)] * bool(len(levels))
    headline = f"{counted(len(results), 'series')}: {_counts(results.status)}."
    return Document("many series", headline, sections, list(results.warnings), list(results.notes))


def _forecast_sections(every: pd.DataFrame) -> list[Section]:
    period = list(every.columns[: every.columns.get_loc("time") + 1])  # type: ignore[operator]
    latest = every.drop_duplicates(period, keep="last")
    first = Section("Forecasts", ["Each period from its latest origin."] * (len(latest) < len(every)), latest, 10)
    return [first, *[Section("Forecasts from every origin", table=every, brief=False)] * (len(latest) < len(every))]


@describe.register
def _portfolio(found: Portfolio) -> Document:
    whole = describe_result(found.portfolio)
    series = _many(found).sections if found.portfolio.solved else []
    sections = [*whole.sections[:-1], *series, whole.sections[-1]]
    return Document("portfolio", whole.headline, sections, list(found.warnings), whole.notes)


@describe.register
def _comparison(comparison: Comparison) -> Document:
    (loss, named, ratio), first = comparison._yardstick, comparison.entries[0]
    table = comparison.summary().sort_values(loss, kind="stable")
    best = table[table["kind"] == "combination"].iloc[0]
    rows = counted(int(best["rows"]), "row") + (
        f" of {counted(len(first['series']), 'series')}" if "series" in first else ""
    )
    if pd.isna(best[ratio]) or best[ratio] >= 1 - 1e-12:
        headline = f"Over {rows}, no combination had a lower {named} than the plain mean."
    else:
        p_value = best["dm_p_value"]
        verdict = (
            ""
            if pd.isna(p_value)
            else f", which {'is significant' if p_value < 0.05 else 'could be chance'} (p = {p_value:.2g})"
        )
        headline = (
            f"Over {rows}, {best['method']} was the best combination, with {best[ratio]:.3f} of the "
            f"plain mean's {named}{verdict}."
        )
    lines = [f"vs mean: {named} over the plain mean's. p: Diebold-Mariano test against it."]
    if loss == "pinball":
        inside = pd.DataFrame([coverage_columns(entry.get("interval_coverage", {})) for entry in comparison.entries])
        main = table[["method", "kind", loss, ratio, "dm_p_value"]].join(inside).join(table["reason"])
        lines.append(COVERAGE)
    else:
        asked = {entry["specification"]["loss"] for entry in comparison.entries if "specification" in entry}
        losses = ["rmse", "mae", *([name for name in ("wape", "mase") if name in asked] or ["mape"])]
        main = table[["method", "kind", *losses, ratio, "dm_p_value", "coverage", "reason"]]
        lines[0] += " coverage: of the prediction intervals."
    main = main.dropna(axis=1, how="all").round({ratio: 3, "dm_p_value": 3, "coverage": 3})
    main = main.rename(columns={ratio: "vs mean", "dm_p_value": "p"})
    every = table.drop(columns=[ratio, "dm_p_value", "coverage", "reason"]).dropna(axis=1, how="all")
    sections = [
        Section("Backtest", lines, main, most_rows=60),
        Section("Every loss", table=every, brief=False),
        *backtest_by_horizon(comparison),
    ]
    return Document("compare", headline, sections, first.get("warnings", []), first.get("notes", []))


@describe.register
def _subsets(study: Subsets) -> Document:
    shares, about = study.shares, study.about
    best = shares["all"].idxmax()
    headline = (
        f"{best} beat the plain mean most often: on {shares['all'].max():.1f}% of "
        f"{counted(len(study.losses), 'subset')}, by "
        f"{about['loss']} on {counted(about['test_rows'], 'test row')}."
    )
    ranking = study.ranking.assign(forecasts=lambda frame: frame["forecasts"].map(" + ".join)).drop(columns="size")
    sections = [
        Section(
            "Percentage that beat the plain mean, by subset size",
            [f"Ties {about['ties']}."],
            shares.round(1).reset_index(),
        ),
        Section("Subsets by Hellwig capacity, with their test losses", table=ranking, most_rows=10),
    ]
    return Document("subsets", headline, sections, about["warnings"], about["notes"])


@describe.register
def _harmonics(study: Harmonics) -> Document:
    table, about = study.to_frame().sort_values("share", ascending=False), study.about
    top = table.iloc[0]
    headline = (
        f"The cycle of {show(top['cycle'], 4)} periods explains {top['share']:.1f}% of the seasonal variance. "
        f"Periods worth trying: {listed(about['suggested_periods'])}."
    )
    section = Section(f"Percentage of seasonal variance, period {about['period']}", table=table.round(2))
    return Document("harmonics", headline, [section], about["warnings"], about["notes"])


@describe.register
def _gaps(study: GapStudy) -> Document:
    table, about = study.to_frame(), study.about
    inner, outer = (table.sort_values(name).iloc[0] for name in ("interpolation", "extrapolation"))

    def model(row: Any) -> str:
        period = f"period {row['period']:.0f}" if row["period"] > 1 else "the model"
        constants = ", ".join(f"{row[name]:g}" for name in ("alpha", "beta", "gamma", "phi") if pd.notna(row.get(name)))
        return f"{period} as an {row['form']}" if "form" in row else f"{period} with constants {constants}"

    headline = (
        f"With {counted(about['hidden'], 'value')} hidden, {model(inner)} interpolates best ({about['loss']} "
        f"{show(inner['interpolation'], 4)}; straight lines give {show(about['linear_interpolation'], 4)}), and "
        f"{model(outer)} extrapolates best ({show(outer['extrapolation'], 4)})."
    )
    sections = [
        Section(f"Period {period}", table=rows.drop(columns="period"), most_rows=25)
        for period, rows in table.groupby("period", sort=False)
    ]
    return Document("gaps", headline, sections, about["warnings"], about["notes"])


@describe.register
def _rows(rows: Rows) -> Document:
    about = rows.about
    return Document(
        about["title"],
        about["headline"],
        [Section("Forecasts", table=rows.to_frame(), most_rows=50)],
        about["warnings"],
        about["notes"],
    )
