"""Solvers reached by their Pyomo names must say truthfully why they stopped, and keep their best point."""

import os
import re
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults, TerminationCondition
from pytest import approx
from support import ROOT, least_loss, priced, random_table, refused

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.problems.standard_form.form import StandardForm
from optcomb.problems.standard_form.scaled_model import scaled_model
from optcomb.solvers.codes import SolverCode, causes
from optcomb.solvers.external import by_name
from optcomb.solvers.external import commands as named_commands
from optcomb.solvers.external.by_name import PyomoSolver
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import get_solver

FAMILIES = ["glpk", "cbc", "gurobi", "cplex"]
MAE = oc.MinLoss(loss="mae")
SELECTION = oc.Cost(loss="mae", default_price=1, error_cost={"linear": 100})


def limit_of(message):
    """The kind of limit that a solver stopped at."""
    kind = message.args["kind"]
    assert message.code == (Code.TIME_LIMIT if kind.endswith("time") else SolverCode.SOLVER_LIMIT)
    return kind


def noisy(rows, count):
    rng = np.random.default_rng(0)
    actual = 100 + 10 * rng.normal(size=rows)
    return oc.Table.from_arrays(actual, actual[:, None] + rng.normal(size=(rows, count)) * np.linspace(2, 4, count))


SMALL, HARD = noisy(60, 6), noisy(100, 25)


def installed(name):
    solver = get_solver(name)
    if solver.version() is None:
        pytest.skip(f"{name} is not installed")
    return solver


def ask(solver, model, **settings):
    """The solver's own claim before any check, and the objective at its point."""
    solver = installed(solver) if isinstance(solver, str) else solver
    problem = Problem(lambda: model)
    answer = solver.solve(problem, SolverSettings(**settings))
    return answer, pyo.value(problem.program.objective) if answer.loaded else None


def tiny(parts, sense=pyo.minimize):
    """`parts` gives the objective and then the constraints."""
    model = pyo.ConcreteModel()
    model.x, model.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(-1, 2))
    model.n = pyo.Var(bounds=(0.5, 3.5), domain=pyo.Integers)
    goal, *rows = parts(model)
    model.goal, model.rows = pyo.Objective(expr=goal, sense=sense), pyo.ConstraintList()
    for row in rows:
        model.rows.add(row)
    return model


@pytest.fixture
def stranger():
    """Lists a plug-in under a name that optcomb knows nothing of."""

    def register(plugin):
        if isinstance(plugin, str):
            installed(plugin)
            plugin = pyo.SolverFactory.get_class(plugin)
        pyo.SolverFactory.register("stranger")(plugin)
        return PyomoSolver("stranger")

    yield register
    pyo.SolverFactory.unregister("stranger")


@pytest.mark.parametrize(
    ("name", "options", "kind"),
    [
        ("cplex", {"mip_limits_nodes": 0, "mip_limits_cutpasses": -1}, "node"),
        ("cplex_direct", {"mip_limits_solutions": 2}, "solution"),
        ("cplex_persistent", {"dettimelimit": 5}, "deterministic time"),
        ("appsi_cplex", {"mip_limits_lowerobjstop": 1e9}, "objective"),
        ("cplex", {"simplex_limits_iterations": 5}, "iteration"),
        ("gurobi", {"SolutionLimit": 2}, "solution"),
        ("gurobi_direct", {"NodeLimit": 1, "Cuts": 0}, "node"),
        ("gurobi_persistent", {"WorkLimit": 0.02}, "work"),
        ("appsi_gurobi", {"BestObjStop": 1e9}, "objective"),
        ("gurobi_direct_v2", {"IterationLimit": 5}, "iteration"),
        ("cbc", {"maxNodes": 1, "cuts": "off"}, "node"),
        ("appsi_cbc", {"maxSolutions": 1}, "solution"),
        ("appsi_highs", {"mip_max_improving_sols": 1}, "solution"),
        ("scip_direct", {"limits/solutions": 1}, "solution"),
    ],
)
def test_a_search_stopped_at_a_limit_names_it_and_keeps_its_point(name, options, kind):
    answer, objective = ask(name, SELECTION.build(HARD), options=options)
    assert (answer.termination, answer.loaded) == ("limit", True)
    assert limit_of(answer.message) == kind
    assert answer.bound is None or answer.bound < 0.95 * objective


def test_a_kept_point_reaches_the_user():
    installed("cplex")
    result = oc.solve(SELECTION, HARD, "cplex", options={"mip_limits_solutions": 2})
    assert result.status == "feasible"
    assert limit_of(result.message.args["reason"]) == "solution"


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_time_limit_is_named(name):
    answer, objective = ask(name, SELECTION.build(HARD), time_limit=0.05)
    assert (answer.termination, limit_of(answer.message)) == ("limit", "time")
    assert answer.bound is None or objective is None or answer.bound < 0.95 * objective


@pytest.mark.parametrize("name", ["cbc", "gurobi", "cplex"])
def test_building_the_model_counts_toward_the_time_limit(name, monkeypatch):
    def slowly(program):
        time.sleep(0.2)
        return scaled_model(program)

    given = []
    seconds = by_name.ExternalRun.seconds.fget
    monkeypatch.setattr(by_name, "scaled_model", slowly)
    monkeypatch.setattr(by_name.ExternalRun, "seconds", property(lambda run: given.append(seconds(run)) or given[-1]))
    ask(name, MAE.build(SMALL), time_limit=30.5)
    assert 0 < max(given) <= 30.3


def test_a_stopped_lp_has_no_bound_and_only_a_feasible_point():
    errors = SMALL.forecasts - SMALL.actual[:, None]
    best = least_loss("mae", errors, SMALL.actual, [(0, 1)] * 6)
    installed("cplex")
    short = 0
    for iterations in range(30, 50, 4):
        options = {"lpmethod": 1, "simplex_limits_iterations": iterations}
        result = oc.solve(MAE, SMALL, "cplex", options=options)
        if result.status != "failed" and result.objective > 1.001 * best:
            short += 1
            assert result.status == "feasible"
            assert ask("cplex", MAE.build(SMALL), options=options)[0].bound is None
    assert short
    answer, _ = ask("cplex", MAE.build(SMALL), options={"lpmethod": 2, "simplex_limits_iterations": 5})
    assert (answer.termination, answer.loaded, answer.bound) == ("limit", False, None)


@pytest.mark.parametrize(
    ("name", "options", "kind"),
    [("glpk", {"tmlim": 0}, "time"), ("cbc", {"sec": 0}, "time"), ("cbc", {"maxIterations": 5}, "iteration")],
)
def test_an_infeasible_basis_at_a_limit_is_not_an_infeasible_model(name, options, kind):
    answer, _ = ask(name, MAE.build(SMALL), options=options)
    assert (answer.termination, limit_of(answer.message), answer.loaded) == ("limit", kind, False)


def test_cbc_out_of_time_in_preprocessing_is_not_believed():
    heading = "Integer infeasible - objective value 0.00000000"
    assert named_commands._cbc_stop(heading, "", discrete=True, out_of_time=True).termination == "limit"
    assert named_commands._cbc_stop(heading, "", discrete=True, out_of_time=False).termination == "infeasible"


@pytest.mark.parametrize(
    ("name", "option"), [("cbc", "cutoff"), ("gurobi", "Cutoff"), ("cplex", "mip_tolerances_uppercutoff")]
)
def test_nothing_below_a_cutoff_is_not_infeasible(name, option):
    answer, _ = ask(name, SELECTION.build(SMALL), options={option: -1})
    assert (answer.termination, limit_of(answer.message)) == ("limit", "objective cutoff")


@pytest.mark.parametrize("name", FAMILIES)
def test_any_gap_and_seed_work_and_the_bound_shows_what_is_left(name):
    answer, objective = ask(name, SELECTION.build(HARD), gap=2, seed=2**31 - 1)
    assert answer.termination == "optimal"
    assert answer.bound < 0.95 * objective


@pytest.mark.parametrize(
    ("name", "logged"),
    [
        ("gurobi", r"Seed\W+(to value )?1234\b"),
        ("cplex", r"RandomSeed +1234\b"),
        ("cbc", r"randomCbcSeed was changed from \S+ to 1235\b"),
    ],
)
def test_the_seed_is_passed_on(name, logged, capfd):
    ask(name, MAE.build(SMALL), seed=1234, verbose=True)
    assert re.search(logged, "".join(capfd.readouterr()))


@pytest.mark.parametrize(("name", "option"), [("gurobi", "mipgap"), ("cplex", "mipgap"), ("cbc", "ratio")])
def test_the_users_option_wins_under_another_spelling(name, option):
    answer, objective = ask(name, SELECTION.build(HARD), options={option: 0.9}, time_limit=5)
    assert answer.termination == "optimal"
    assert answer.bound < 0.95 * objective


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        pytest.param(lambda m: [m.z + 3], 2, id="no constraints"),
        pytest.param(lambda m: [m.n + 3], 4, id="fractional bounds on a whole variable"),
        pytest.param(lambda m: [3], 3, id="no variables"),
        pytest.param(lambda m: [m.z, (None, m.x + m.z, np.inf)], -1, id="a variable only in a row without limits"),
        pytest.param(lambda m: [-m.x, (1, m.x + m.z, 4)], -5, id="range"),
        pytest.param(lambda m: [m.x, m.x + m.z <= -3], "infeasible", id="infeasible LP"),
        pytest.param(lambda m: [m.x, m.x + m.n <= -3], "infeasible", id="infeasible MILP"),
        pytest.param(lambda m: [m.n, (1.3, m.n + 0.1 * m.z, 1.6)], "infeasible", id="no whole point"),
        pytest.param(lambda m: [-m.x, m.x + m.z >= 1], "unbounded", id="unbounded LP"),
        pytest.param(lambda m: [-m.x, m.x + m.n >= 1], "unbounded", id="unbounded MILP"),
    ],
)
def test_odd_models(name, parts, expected):
    model = tiny(parts)
    before = list(model.component_objects())
    answer, objective = ask(name, model)
    if isinstance(expected, str):
        assert (answer.termination, answer.loaded) == (expected, False)
    else:
        assert (answer.termination, objective) == ("optimal", approx(expected))
        assert np.isfinite(StandardForm(model).read()).all()
    assert [id(part) for part in model.component_objects()] == [id(part) for part in before]


@pytest.mark.parametrize("name", FAMILIES)
def test_bounds_duals_and_points_are_in_the_models_units(name):
    model = tiny(lambda m: [3000 * m.x + 1000 * m.z + 7, (10, 700 * m.x + 700 * m.z, 1000), m.z == 0.25], pyo.maximize)
    answer, _ = ask(name, model)
    assert model.x.value == approx(1000 / 700 - 0.25, rel=1e-12)
    assert [answer.duals[row] for row in model.rows.values()] == approx([3000 / 700, -2000])
    assert answer.bound is None
    answer, objective = ask(name, tiny(lambda m: [3000 * m.n + 7, m.n + m.x <= 2.5], pyo.maximize))
    assert (objective, answer.bound) == approx((6007, 6007))


@pytest.mark.parametrize("name", ["gurobi", "cplex"])
def test_a_concave_objective_is_solved_globally(name):
    answer, objective = ask(name, tiny(lambda m: [m.x - m.z**2, m.x + m.z >= 0]))
    assert (objective, answer.bound) == approx((-4, -4))


def test_nonlinear_parts_are_put_in_the_columns_units():
    user = tiny(lambda m: [pyo.exp(m.x) * m.z * m.n])
    user.n.fix(3)
    program = StandardForm(user)
    program.units, program.scales = np.full(2, 4.0), np.array([8.0])
    scaled = scaled_model(program)
    scaled.variables[program.column(user.x)].value, scaled.variables[program.column(user.z)].value = 0.5, 0.25
    assert pyo.value(scaled.model.goal) == approx(np.exp(2) * 1 * 3 / 8)
    assert user.x.value is None


@pytest.mark.parametrize("name", ["gurobi", "cplex", "gurobi_persistent", "appsi_cplex"])
def test_a_model_beyond_quadratic_is_refused(name):
    with refused(SolverCode.SOLVER_REFUSED, oc.SolverError, solver=name) as raised:
        oc.solve(oc.MinLoss(loss="smape"), SMALL, name)
    args = raised.value.args[0].args
    assert args["reason"].code == SolverCode.BEYOND_QUADRATIC and "scip" in args["advice"].args["solvers"]


def test_only_cplex_refuses_a_non_convex_constraint():
    model = tiny(lambda m: [m.x + m.z, (1, m.x * m.z, 2)])
    assert get_solver("cplex").refusal(Problem(lambda: model)).code == SolverCode.NOT_CONVEX
    assert get_solver("gurobi").refusal(Problem(lambda: model)) is None
    assert ask("gurobi", model)[1] == approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gurobi", "cplex"])
def test_a_licences_size_limit_names_a_solver_without_one(name, capfd):
    answer, _ = ask(name, MAE.build(noisy(1100, 2)))
    if answer.termination == "optimal":
        pytest.skip("this licence has no size limit")
    assert answer.termination == "error"
    assert answer.message.code == SolverCode.LICENCE_LIMIT and "use scip" in answer.message
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["multistart", "cyipopt", "mindtpy", "gdpopt", "scipy.fsolve", "_mock_cbc"])
@pytest.mark.parametrize("options", [{}, {"max_iter": 50}])
def test_names_with_other_conventions_answer_or_are_refused_cleanly(name, options):
    try:
        assert oc.solve(MAE, SMALL, name, options=options).status == "optimal"
    except oc.SolverError as error:
        assert error.code in (SolverCode.SOLVER_REFUSED, SolverCode.SOLVER_NOT_INSTALLED)
        assert any(cause.args.get("solvers") or cause.args.get("installed") for cause in causes(error.args[0]))
        assert not re.search(r"TypeError|ValueError|keyword", str(error))


@pytest.mark.parametrize(
    ("plugin", "options"),
    [
        ("gurobi_persistent", {"SolutionLimit": 1}),
        ("appsi_highs", {"mip_max_improving_sols": 1}),
        ("gurobi_direct_v2", {"SolutionLimit": 1}),
    ],
)
def test_an_unknown_solver_keeps_its_point_at_a_limit(stranger, plugin, options):
    solver = stranger(plugin)
    solver.check_options(options)
    answer, objective = ask(solver, SELECTION.build(HARD), options=options)
    assert (answer.termination, answer.loaded) == ("limit", True)
    assert answer.bound is None or answer.bound < 0.95 * objective


def test_an_unknown_solvers_repeated_objective_is_no_bound(stranger):
    installed("glpk")
    answer, _ = ask(stranger(pyo.SolverFactory.get_class("_glpk_shell")), SELECTION.build(SMALL))
    assert (answer.termination, answer.loaded, answer.bound) == ("optimal", True, None)


def test_an_unknown_solver_proves_with_a_real_bound(stranger):
    table = random_table(1, 12, 4)
    answer, objective = ask(stranger("scip_direct"), priced(table, 1, "mae", "linear").build(table))
    assert answer.bound == approx(objective)


def scripted(condition, message=""):
    results = SolverResults()
    results.solver.termination_condition, results.solver.termination_message = condition, message
    return lambda **_: SimpleNamespace(available=lambda **_: True, solve=lambda *_, **__: results)


def test_an_unknown_solvers_words_outweigh_its_plug_ins_verdict(stranger):
    solver = stranger(scripted(TerminationCondition.infeasible, "Node limit exceeded, no integer solution"))
    answer, _ = ask(solver, MAE.build(SMALL))
    assert (answer.termination, limit_of(answer.message)) == ("limit", "node")


def test_an_unknown_solvers_interrupt_is_passed_on(stranger):
    with pytest.raises(KeyboardInterrupt):
        ask(stranger(scripted(TerminationCondition.userInterrupt)), MAE.build(SMALL))


INTERRUPTED = """
import signal, sys
import numpy as np
import optcomb as oc
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import get_solver

signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
table = oc.Table.from_arrays(np.zeros(120), 3 * rng.normal(size=(120, 100)))
spec = oc.Cost(loss="mae", default_price=1, error_cost={"linear": 100})
for name in sys.argv[1:]:
    try:
        get_solver(name).solve(Problem(lambda: spec.build(table)), SolverSettings(time_limit=20, verbose=True))
        print(name, "returned")
    except KeyboardInterrupt:
        print(name, "interrupted")
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_is_never_swallowed():
    # The signal is sent once the log shows that the solver itself is at work.
    signs = {"glpk": "Integer optimization begins", "cbc": "Cbc0038I", "gurobi": "Root relax", "cplex": "Root relax"}
    names = [name for name in FAMILIES if get_solver(name).version()]
    if not names:
        pytest.skip("none of these solvers is installed")
    command = [sys.executable, "-u", "-c", INTERRUPTED, *names]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, **streams) as child:
        try:
            for name in names:
                assert any(signs[name] in line for line in child.stdout)
                os.killpg(child.pid, signal.SIGINT)  # As a terminal does.
                verdicts = (re.search(rf"{name} (interrupted|returned)$", line) for line in child.stdout)
                assert next(filter(None, verdicts))[1] == "interrupted", name
        finally:
            child.kill()
