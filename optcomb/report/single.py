"""The words and tables for one Result."""

from typing import Any

import pandas as pd

from optcomb.document import Document, Section, money, share, show
from optcomb.errors import counted, listed
from optcomb.records import Forecast
from optcomb.results import Result

_STATUS = {
    "optimal": "optimal (proved)",
    "feasible": "feasible (not proved optimal)",
    "formula": "formula (closed form)",
    "infeasible": "infeasible",
    "failed": "failed",
}
_RIVALS = {"mean": "plain mean", "best_single": "best single forecast"}


def describe_result(result: Result) -> Document:
    sections: list[Section | None] = []
    if result.solved:
        if result.method == "holt_winters":
            sections += _holt_winters(result)
        elif result.method == "wma":
            sections += _wma(result)
        else:
            sections += [_weights(result), _cost(result), _explanation(result), _test(result)]
        sections.append(_forecast(result))
    sections.append(_evidence(result))
    return Document(
        result.method, headline(result), [s for s in sections if s], list(result.warnings), list(result.notes)
    )


def mix(weights: dict[str, float]) -> str:
    used = sorted((pair for pair in weights.items() if pair[1]), key=lambda pair: -abs(pair[1]))
    return listed((f"{name} {share(weight)}" for name, weight in used), 6)


def headline(result: Result) -> str:
    if not result.solved or result.loss is None:
        return result.message or result.status
    status, loss = _STATUS[result.status], f"{result.loss.name} {show(result.loss.value)}"
    weights = result.weight_by_name or {}
    if result.cost:
        names = sorted(result.bought or (), key=lambda name: -weights[name])
        bought = listed((f"{name} (weight {share(weights[name])})" for name in names), 6)
        return f"Buy {bought}, for a total cost of {money(result.cost.total)}: {status}."
    if result.method in ("wma", "holt_winters"):
        first = result.forecast[0]
        interval = (
            ""
            if first.lower is None
            else f" ({result.specification['confidence']:.0%} interval {show(first.lower)} to {show(first.upper)})"
        )
        verdict = {None: "", True: ", which is admissible", False: ", which is not admissible"}[first.admissible]
        filled = f"; {counted(len(result.filled), 'gap')} filled" if result.filled else ""
        return f"The forecast for {first.time} is {show(first.value)}{interval}{verdict}{filled}."
    if not weights:
        rule = result.method if result.method == "median" else f"{result.method} mean"
        return f"Take the {rule} of each row's forecasts; in sample that has {loss}."
    if result.seasonal_weights:
        return (
            f"Use a set of {result.method} weights for each of {len(result.seasonal_weights)} seasons, for {loss} "
            f"in sample: {status}."
        )
    shift = f" and add {show(result.intercept)}" if result.intercept else ""
    return f"Weight {mix(weights)}{shift}, for {loss} in sample: {status}."


def _weights(result: Result) -> Section | None:
    if not result.weight_by_name:
        return None
    if result.seasonal_weights:
        table = pd.DataFrame(list(result.seasonal_weights)).add_prefix("weight_")
        table.insert(0, "season", list(result.season_names or ()))
        if result.seasonal_intercepts:
            table["intercept"] = result.seasonal_intercepts
        return Section("Weights by season", table=table, most_rows=60)
    table, lines = result.to_frame(), []
    if "capacities" in result.details:
        table["capacity h"] = table["forecast"].map(result.details["capacities"])
        table["correlation r"] = table["forecast"].map(result.details["correlations"])
        lines.append(f"Integral capacity H = {show(result.details['integral_capacity'])}.")
    if "reason" in result.details:
        lines.append(result.details["reason"])
    return Section("Weights", lines, table, most_rows=100)


def _cost(result: Result) -> Section | None:
    if result.cost is None or result.loss is None:
        return None
    cost = result.cost
    lines = [
        f"Total {money(cost.total)} = input {money(cost.input)} + error {money(cost.error)}, at "
        f"{result.loss.name} {show(result.loss.value)}."
    ]
    if result.binding is not None:
        lines.append(f"Limits met with no slack: {listed(result.binding) or 'none'}.")
    return Section("Cost", lines)


def _explanation(result: Result) -> Section | None:
    if not result.explanation:
        return None
    rows = [
        {
            "forecast": name,
            "bought": one["bought"],
            "price": one["price"],
            "flip price": one["flip_price"],
            "remark": one.get("reason"),
        }
        for name, one in result.explanation["forecasts"].items()
    ]
    lines = ["A forecast is bought below its flip price and not above it, all else being equal."]
    for name, saving in result.explanation["saving_if_lifted"].items():
        lines.append(f"{name} binds: lifting it would save {money(saving)}." if saving else f"{name} costs nothing.")
    if not result.explanation["proved"]:
        lines.append("These figures rest on searches that were not proved optimal.")
    return Section("What would change the decision", lines, pd.DataFrame(rows).dropna(axis=1, how="all"), most_rows=100)


def _test(result: Result) -> Section | None:
    test = result.test
    if not test or result.loss is None:
        return None

    def row(label: str, loss: float | None, cost: dict[str, float] | None) -> dict[str, Any]:
        return {"": label, test["loss"]["name"]: loss, **({"total cost": cost["total"]} if cost else {})}

    rows = [
        row("combination, in sample", result.loss.value, result.cost.model_dump() if result.cost else None),
        row("combination, held out", test["loss"]["value"], test.get("cost")),
    ]
    for key, label in _RIVALS.items():
        name = f" ({test[key]['name']})" if "name" in test[key] else ""
        rows.append(row(f"{label}{name}, held out", test[key]["loss"]["value"], test[key].get("cost")))
    return Section(f"On {counted(test['rows'], 'row')} not used for fitting", table=pd.DataFrame(rows))


def forecast_table(points: tuple[Forecast, ...]) -> pd.DataFrame:
    table = pd.DataFrame([point.model_dump() | {"missing": ", ".join(point.missing) or None} for point in points])
    return table[[name for name in table if name == "value" or table[name].notna().any()]]


def _forecast(result: Result) -> Section | None:
    if not result.forecast:
        return None
    has_interval = any(point.lower is not None for point in result.forecast)
    lines = [f"lower and upper bound a {result.specification['confidence']:.0%} interval."] if has_interval else []
    return Section("Forecast", lines, forecast_table(result.forecast), most_rows=24)


def _wma(result: Result) -> list[Section | None]:
    details, lagrange = result.details, result.lagrange
    assert lagrange is not None
    weights = (
        result.to_frame()
        .rename(columns={"forecast": "lag"})
        .assign(std_error=list(details["standard_errors"].values()))
    )
    lines = [
        f"lag_1 is the newest value. SSE {show(details['sse'])}, s² {show(details['s2'])}, {lagrange.dof} "
        "degrees of freedom."
    ]
    if "rmse_by_lags" in details:
        lines.append(
            f"{counted(details['lags'], 'lag')} had the least one-step RMSE on {details['validation_rows']} "
            "held-out rows."
        )
    words = []
    if lagrange.multiplier is not None:
        side = "above" if lagrange.multiplier < 0 else "below"
        words.append(
            f"λ = {show(lagrange.multiplier)} is the change of the least SSE per unit of the weights' sum"
            + (f": weights that summed to just {side} one would fit better." if lagrange.multiplier else ".")
        )
    words.append(
        "An active constraint holds two weights equal, or the oldest at zero. Its μ is the SSE saved per unit by which "
        "it is allowed to be broken; a large μ means that the data pull against the order."
    )
    words.append(f"Multipliers: {details['multiplier_source']}.")
    if "residuals" in details:
        words.append(
            "Optimality residuals: " + ", ".join(_residual(*pair) for pair in details["residuals"].items()) + "."
        )
    order = pd.DataFrame({"constraint": list(lagrange.bounds), "μ": list(lagrange.bounds.values())})
    order.insert(1, "active", order["constraint"].isin(details["active"]))
    return [Section("Weights", lines, weights), Section("Order constraints", words, order[::-1])]


def _holt_winters(result: Result) -> list[Section | None]:
    details = result.details
    assert result.loss is not None
    constants = ", ".join(f"{name} {show(value, 4)}" for name, value in (result.parameters or {}).items())
    lines = [
        f"{result.specification['seasonal'].capitalize()}, period {details['period']}: {constants}.",
        f"One-step {result.loss.name} {show(result.loss.value)}, SSE {show(details['sse'])}, on "
        f"{result.input.rows:,} values.",
        f"Final level {show(details['final']['level'])}, trend {show(details['final']['trend'])}.",
    ]
    sections: list[Section | None] = [Section("Model", lines)]
    if "ranking" in details:
        sections.append(
            Section(
                f"Best of {details['grid_size']:,} grid models",
                table=pd.DataFrame(details["ranking"]),
                most_rows=5,
            )
        )
    if result.filled:
        filled = pd.DataFrame({"time": list(result.filled), "interpolated": list(result.filled.values())})
        sections.append(Section("Filled gaps", table=filled, most_rows=12))
    return sections


def _residual(name: str, value: float) -> str:
    return f"{name} {value:.0e}" if value else f"{name} 0"


def _evidence(result: Result) -> Section:
    lines = [f"Status: {_STATUS[result.status]}." + (f" {result.message}" if result.solved and result.message else "")]
    if result.solver and result.solver.name != "formula":
        lines.append(f"Solver: {result.solver.name} {result.solver.version}.")
        lines += [f"Also tried {other.solver}: {other.reason}." for other in result.solver.fallbacks]
    if result.gap is not None:
        gap = f"{result.gap:.3%}" if result.gap >= 1e-5 else _residual("", result.gap).strip()
        lines.append(f"Nothing can be better than {show(result.bound)}: a gap of {gap}.")
    if check := result.check:
        residuals = {
            "constraints": check.feasibility,
            "optimality": check.optimality,
            "objective": check.objective,
        }
        found = ", ".join(_residual(name, value) for name, value in residuals.items() if value is not None)
        lines.append((f"Proved by {check.proof}. " if check.proof else "") + f"Residuals on rechecking: {found}.")
    if result.method != "wma" and result.lagrange and result.lagrange.constraints:
        duals = listed(f"{name} {show(value)}" for name, value in result.lagrange.constraints.items())
        lines.append(f"Multipliers (objective per unit of the right-hand side): {duals}.")
    return Section("Evidence", lines)
