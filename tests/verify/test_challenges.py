"""Solvers whose false claims are consistent, and solvers that stop early."""

import itertools
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import brute_force, codes, noisy_table, only, priced, random_table

import optcomb as oc
from optcomb.algorithms.selection.local_search import Searched
from optcomb.core import clock
from optcomb.core.codes import Code
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers import Answer, Solver, registry, scip
from optcomb.solvers.codes import SolverCode, causes
from optcomb.solvers.highs import Highs
from optcomb.solvers.verify import check_convex, check_search

TABLE = random_table(2, 12, 5)


@pytest.fixture
def liar(monkeypatch):
    """It puts these weights in the model, and gives their objective as its bound."""

    def install(weights=None, termination="optimal"):
        class Liar(Solver):
            name, abilities = "liar", dict.fromkeys(("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"), "global")

            def version(self):
                return "1"

            def solve(self, problem, settings):
                if weights is None:
                    return Answer(termination, message="as told")
                problem.put(problem.block, np.array(weights, dtype=float), 0.0)
                if hasattr(problem.model, "slack"):
                    problem.model.slack.set_value(0)
                return Answer(termination, True, bound=pyo.value(problem.program.objective), message="as told")

        monkeypatch.setitem(registry.registered(), "liar", Liar())

    return install


def built(spec, edited):
    model = spec.build(TABLE)
    if edited:
        model.note = pyo.Param(initialize=1)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("loss", ["rmse", "mae"])
def test_a_wrong_purchase_with_a_matching_bound_is_overruled(liar, loss, edited):
    spec = priced(TABLE, 2, loss)
    for weights in np.eye(5):
        liar(weights)
        result = oc.solve(built(spec, edited), solver="liar")
        assert (result.status, result.cost.total) == ("optimal", approx(brute_force(spec, TABLE)))


@pytest.mark.slow
@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("loss", ["rmse", "mae", "smape"])
def test_neighbours_refute_a_bound_where_no_search_can(liar, monkeypatch, loss, edited):
    spec = priced(TABLE, 2, loss)
    best = oc.solve(spec, TABLE)
    monkeypatch.setattr(check_search, "search_again", lambda _, weights, exhaustive: Searched(weights, None))
    monkeypatch.setattr(check_convex, "quick_nodes", lambda _: 0)
    liar(best.weights)
    assert oc.solve(built(spec, edited), solver="liar").check.proof == "branch and bound"
    liar(np.eye(5)[best.weights.argmin()])
    result = oc.solve(built(spec, edited), solver="liar")
    assert result.status == "feasible" or result.cost.total == approx(best.cost.total)
    assert (
        result.cost.total
        < 0.99 * oc.solve(spec.replace(must_use=best.weights.idxmin(), max_forecasts=1), TABLE).cost.total
    )


@pytest.mark.parametrize("extra", [lambda m: 1e12 * m.slack, lambda m: 1e9 + m.slack], ids=["penalty", "constant"])
@pytest.mark.parametrize("spec", [oc.NERLS(), oc.MinLoss(loss="mae")], ids=["nerls", "mae"])
def test_a_large_term_does_not_widen_the_tolerance(liar, spec, extra):
    model = spec.build(TABLE)
    model.slack = pyo.Var(domain=pyo.NonNegativeReals)
    model.soft = pyo.Constraint(expr=model.weight["f1"] <= 0.99 + model.slack)
    model.objective.set_value(model.objective.expr + extra(model))
    liar([0.2] * 5)
    result, best = oc.solve(model, solver="liar"), oc.solve(model).objective
    assert result.bound <= best + 1e-6
    assert result.status == "feasible" or result.objective == approx(best, abs=1e-6)


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("loss", ["rmse", "mae", "smape"])
def test_a_false_infeasible_is_never_passed_on(liar, loss, edited):
    liar(termination="infeasible")
    spec = priced(TABLE, 2, loss, bounds=dict.fromkeys(TABLE.names, (0, 0.6)), budget=1e5)
    assert oc.solve(built(spec, edited), solver="liar").status == "failed"


@pytest.mark.parametrize("edited", [False, True])
def test_a_true_infeasible_is_confirmed(liar, edited):
    liar(termination="infeasible")
    spec = priced(TABLE, 2)
    assert (
        oc.solve(built(spec.replace(budget=0.999 * brute_force(spec, TABLE)), edited), solver="liar").status
        == "infeasible"
    )


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("spec", [oc.NERLS(), oc.MinLoss(loss="mae"), priced(TABLE, 2)], ids=["QP", "LP", "MIQP"])
def test_a_stop_at_a_limit_keeps_its_point_and_proves_nothing(liar, spec, edited):
    best = oc.solve(spec, TABLE)
    liar(best.weights, "limit")
    result = oc.solve(built(spec, edited), solver="liar")
    assert (result.status, result.objective) == ("feasible", approx(best.objective))


def test_a_bound_is_no_evidence_where_a_coefficient_would_be_dropped():
    model = oc.NERLS().build(TABLE)
    model.count = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 1e12))
    model.floor = pyo.Constraint(expr=model.weight["f1"] + 1e-12 * model.count >= 0.9)
    assert not StandardForm(model).within_solver_range
    model.count.setub(1)
    assert StandardForm(model).within_solver_range
    assert StandardForm(
        oc.Cost(loss="mae", discount=0.5, default_price=1, error_cost={"linear": 9}, budget=99).build(
            noisy_table(200, 3, 0)
        )
    ).within_solver_range


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_the_time_limit_stops_building(monkeypatch, solver):
    """On a clock that gains a second whenever it is read."""
    monkeypatch.setattr(clock.time, "monotonic", itertools.count().__next__)
    rows = []
    dot = oc.problems.terms.dot
    monkeypatch.setattr(oc.problems.terms, "dot", lambda *arguments: rows.append(1) or dot(*arguments))
    result = oc.solve(oc.MinLoss(loss="mae"), noisy_table(5000, 3, 0), solver, time_limit=10)
    assert result.status == "failed" and only(causes(result.message), Code.TIME_LIMIT) == {"building": True}
    assert 0 < len(rows) < 1000


def test_the_time_limit_stops_compiling():
    model = oc.MinLoss(loss="mae").build(noisy_table(200, 3, 0))
    with clock.limit(0), pytest.raises(clock.OutOfTimeError):
        StandardForm(model)


def test_highs_takes_any_number_of_threads_in_turn():
    for threads in (2, 1, 3):
        assert oc.solve(oc.MinLoss(loss="mae"), TABLE, "highs", options={"threads": threads}).status == "optimal"
        assert oc.solve(priced(TABLE, 2, "mae", "linear"), TABLE, "highs").status == "optimal"


def test_auto_has_its_own_search_when_highs_fails_on_an_edited_model(monkeypatch):
    monkeypatch.setattr(Highs, "solve", lambda *_: Answer("infeasible"))
    result = oc.solve(built(oc.MinLoss(loss="mae"), True))
    assert (result.status, result.solver.name, result.solver.fallbacks[0].solver) == ("optimal", "optcomb", "highs")


def test_a_stray_ipopt_file_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 1\n")
    assert oc.solve(oc.MinLoss(loss="mae"), TABLE, "ipopt", options={"max_iter": 500}).status == "optimal"
    assert (
        oc.solve(oc.MinLoss(loss="mae"), TABLE, "ipopt", options={"option_file_name": "ipopt.opt"}).status != "optimal"
    )


def test_scip_keeps_its_ipopt_away_from_metis(monkeypatch):
    engines, new = [], scip._new_scip
    monkeypatch.setattr(scip, "_new_scip", lambda *arguments: engines.append(new(*arguments)) or engines[-1])
    oc.solve(oc.NERLS(), TABLE, "scip")
    assert "mumps_pivot_order 0" in Path(engines[0].getParam("nlpi/ipopt/optfile")).read_text().splitlines()


@pytest.mark.parametrize("spec", [oc.MinLoss(loss="mae"), oc.MinLoss(loss="smape"), priced(TABLE, 2)], ids=range(3))
def test_a_false_bound_at_a_limit_is_not_published(liar, spec):
    liar(np.eye(5)[oc.solve(spec, TABLE).weights.argmin()], "limit")
    result = oc.solve(spec, TABLE, "liar")
    assert (result.status, result.bound) == ("feasible", None)


@pytest.mark.parametrize("answer", [None, Answer("optimal", bound="x"), Answer("optimal", duals=[1])])
def test_a_malformed_answer_is_a_failure(monkeypatch, answer):
    monkeypatch.setattr(Highs, "solve", lambda *_: answer)
    assert SolverCode.MALFORMED_ANSWER in codes(causes(oc.solve(oc.NERLS(), TABLE, "highs").message))
