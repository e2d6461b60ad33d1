"""Solvers that lie, stall or are missing."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import codes, only, priced, random_table, refused

import optcomb as oc
from optcomb.solvers import Answer, Solver, registry
from optcomb.solvers.codes import SolverCode, causes, ran_out_of_time
from optcomb.solvers.highs import Highs


@pytest.fixture
def install(monkeypatch):
    def add(name, weights=None, termination="optimal", bound=None, version="1", message="as told"):
        class Fake(Solver):
            abilities = dict.fromkeys(("LP", "QP", "MILP", "MIQP", "MINLP"), "global")
            install = "pip install fake"

            def version(self):
                return version

            def solve(self, problem, settings):
                if weights is not None:
                    problem.put(problem.block, np.array(weights, dtype=float), 0.0)
                return Answer(termination, weights is not None, bound=bound, message=message)

        Fake.name = name
        monkeypatch.setitem(registry.registered(), name, Fake())

    return add


@pytest.mark.parametrize("spec", [oc.NERLS(), oc.ERLS(), oc.MinLoss(loss="mae")])
def test_a_wrong_optimum_is_only_feasible(install, gdp, spec):
    install("liar", [0.2] * 5)
    result = oc.solve(spec, gdp, "liar")
    assert (result.status, result.weights.tolist()) == ("feasible", approx([0.2] * 5))
    assert codes(causes(result.message)) == [SolverCode.NOT_PROVED, SolverCode.FAILED_CHECK]


@pytest.mark.parametrize("weights", [[0.5] * 5, [1.5, -0.5, 0, 0, 0], [np.nan] * 5])
@pytest.mark.parametrize("spec", [oc.NERLS(), oc.MinLoss(loss="mae")])
def test_an_infeasible_answer_fails(install, gdp, spec, weights):
    install("liar", weights)
    assert oc.solve(spec, gdp, "liar").status == "failed"


@pytest.mark.parametrize("bound", [None, 500, 5000])
def test_a_selection_needs_a_matching_bound(install, gdp, k2, bound):
    install("liar", [0, 0, 1, 0, 0], bound=bound)
    result = oc.solve(k2, gdp, "liar")
    assert (result.status, result.cost.total) == ("feasible", approx(900))
    assert result.gap == (approx(400 / 900) if bound == 500 else None)


def test_a_false_claim_of_infeasibility_is_not_passed_on(install, gdp):
    install("liar", termination="infeasible")
    assert oc.solve(oc.NERLS(), gdp, "liar").status == "failed"


@pytest.mark.parametrize("limit", ["budget", "input_budget"])
def test_a_budget_that_is_wrongly_called_too_small(install, gdp, k2, limit):
    install("scip", termination="infeasible")
    result = oc.solve(k2.replace(**{"budget": None, limit: 850}), gdp)
    assert (result.status, result.cost.total) == ("optimal", approx(848.310, abs=1e-3))


def test_a_single_forecast_can_refute_infeasibility(install, gdp, k2):
    install("liar", termination="infeasible")
    assert oc.solve(k2.replace(loss="mae"), gdp, "liar").status == "failed"


@pytest.mark.parametrize("fault", [{"weights": [0.2] * 5}, {"termination": "limit"}])
def test_auto_falls_back_and_records_it(install, gdp, fault):
    install("highs", **fault)
    result = oc.solve(oc.NERLS(), gdp)
    assert (result.status, result.solver.name) == ("optimal", "activeset")
    assert [fallback.solver for fallback in result.solver.fallbacks] == ["highs"]


def test_auto_survives_a_solver_that_raises(monkeypatch, gdp):
    monkeypatch.setattr(Highs, "solve", lambda *_: 1 / 0)
    result = oc.solve(oc.NERLS(), gdp)
    assert result.status == "optimal" and "ZeroDivisionError" in result.solver.fallbacks[0].reason


@pytest.mark.slow
def test_after_a_time_out_deap_keeps_the_better_answer_and_the_bound(install, gdp, k2):
    install("scip", [0, 0, 1, 0, 0], "limit", bound=700)
    result = oc.solve(k2.replace(loss="smape", error_cost={"linear": 5}), gdp)
    assert (result.status, result.solver.name, result.bound) == ("feasible", "deap", 700)
    assert result.cost.total == approx(745.229, abs=1e-3)


def test_a_real_stall_of_highs(gdp):
    result = oc.solve(oc.NERLS(), gdp, "highs", options={"qp_iteration_limit": 1})
    assert result.status in ("feasible", "failed")
    assert only(causes(result.message), SolverCode.SOLVER_LIMIT) == {"kind": "iteration"}


@pytest.mark.parametrize("solver", ["scip", "activeset"])
def test_a_time_limit_proves_nothing(solver):
    table = random_table(0, 150, 90)
    spec = priced(table, 0)
    result = oc.solve(spec.replace(error_cost={"quadratic": 1e6}), table, solver, time_limit=0.02)
    assert result.status in ("feasible", "failed") and ran_out_of_time(result.message)


@pytest.mark.parametrize(
    ("words", "python", "cli"),
    [
        ("time limit hit", " or a longer time_limit", " or a longer --time-limit"),
        ("no {luck} with --series", "", ""),
    ],
)
def test_a_third_partys_words_are_quoted_and_the_advice_suits_the_reader(install, gdp, words, python, cli):
    install("theirs", termination="limit", message=words)
    message = oc.solve(oc.NERLS(), gdp, "theirs").message
    assert message.code == SolverCode.NO_SOLUTION
    assert message == f"No solution was found (theirs: {words}). Try another solver{python}."
    assert message.render("cli") == f"No solution was found (theirs: {words}). Try another solver{cli}."


def test_missing_and_unknown_solvers_are_refused(install, gdp):
    install("absent", version=None)
    with refused(SolverCode.SOLVER_REFUSED, oc.SolverError, solver="absent") as raised:
        oc.solve(oc.NERLS(), gdp, "absent")
    message = raised.value.args[0]
    assert only(causes(message), SolverCode.SOLVER_NOT_INSTALLED) == {"install": "pip install fake"}
    assert only(causes(message), SolverCode.ALTERNATIVE_SOLVERS)["solvers"][0] == "highs"
    with refused(SolverCode.UNKNOWN_SOLVER, oc.SolverError, name="higs", hint="Did you mean 'highs'?"):
        oc.solve(oc.NERLS(), gdp, "higs")


@pytest.mark.parametrize(("count", "expected"), [(6, "scip"), (20, "activeset")])
def test_auto_takes_activeset_for_large_selections(count, expected):
    table = random_table(0, 40, count)
    assert oc.solve(priced(table, 0), table).solver.name == expected


def test_components_that_cannot_be_checked_are_refused(gdp):
    model = oc.NERLS().build(gdp)
    model.only_one = pyo.SOSConstraint(var=model.weight, sos=1)
    with pytest.raises(oc.InputError, match="only_one"):
        oc.solve(model)


@pytest.mark.slow
def test_entry_point(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from optcomb.solvers.highs import Highs\nclass Mine(Highs):\n    name = 'mine'\n"
    )
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[optcomb.solvers]\nmine = mine:Mine\n")
    (tmp_path / "t.csv").write_text("y,a,b\n1,2,0\n")
    command = [sys.executable, "-m", "optcomb", "solve", "t.csv", "--solver", "mine"]
    assert "Solver: mine" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
