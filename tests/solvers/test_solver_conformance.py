"""What every solver must do, on every class that it declares."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pytest import approx
from support import brute_force, codes, least_loss, only, priced, random_table, refused

import optcomb as oc
from optcomb.solvers.codes import SolverCode, causes
from optcomb.solvers.registry import describe_solvers

SOLVERS = {solver["name"]: solver for solver in describe_solvers()}
TABLE = random_table(4, rows=12, count=4)
PROBLEMS = {
    "LP": oc.MinLoss(loss="mae"),
    "QP": oc.NERLS(),
    "NLP": priced(TABLE, 1, shape="linear", must_use=TABLE.names[:3], never_use=TABLE.names[3:]),
    "MILP": priced(TABLE, 1, "mae", "linear"),
    "MIQP": priced(TABLE, 1),
    "MINLP": priced(TABLE, 1, shape="mixed", beat_best=True),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    if not SOLVERS[request.param]["installed"]:
        pytest.skip(f"{request.param} is not installed")
    return SOLVERS[request.param]


def test_ipopt_really_runs():
    assert SOLVERS["ipopt"]["installed"], "install the dev extra"


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROBLEMS)
def test_solves_what_it_declares_silently_and_refuses_the_rest(solver, kind, capfd):
    spec = PROBLEMS[kind]
    if kind not in solver["abilities"]:
        with refused(SolverCode.SOLVER_REFUSED, oc.SolverError, solver=solver["name"]) as raised:
            oc.solve(spec, TABLE, solver["name"])
        assert "scip" in only(causes(raised.value.args[0]), SolverCode.ALTERNATIVE_SOLVERS)["solvers"]
        return
    result = oc.solve(spec, TABLE, solver["name"])
    if isinstance(spec, oc.Cost):
        assert result.cost.total == approx(brute_force(spec, TABLE), rel=1e-7)
    else:
        errors = TABLE.forecasts - TABLE.actual[:, None]
        assert result.loss.value == approx(least_loss(spec.loss, errors, TABLE.actual, [(0, 1)] * 4), rel=1e-7)
    assert result.status == ("feasible" if solver["abilities"][kind] == "heuristic" else "optimal")
    assert (result.solver.name, result.solver.version) == (solver["name"], solver["version"])
    assert pickle.loads(pickle.dumps(result)) == result
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["LP", "QP"])
@pytest.mark.parametrize("form", ["at most", "at least", "equal", "sum"])
def test_multipliers_are_derivatives(solver, kind, form):
    if kind not in solver["abilities"] or not solver["edited_models"]:
        pytest.skip("not for this solver")

    def solved(shift):
        model = PROBLEMS[kind].build(TABLE)
        free = oc.solve(PROBLEMS[kind], TABLE).weights
        high, low = model.weight[free.idxmax()], model.weight[free.idxmin()]
        if form == "sum":
            model.sum_to_one.deactivate()
        model.mine = pyo.Constraint(
            expr={
                "at most": 1000 * high <= 100 + 1000 * shift,
                "at least": low >= 0.55 + shift,
                "equal": high - low == -0.21 + shift,
                "sum": sum(model.weight.values()) == 1 + shift,
            }[form]
        )
        return oc.solve(model, solver=solver["name"])

    slope = (solved(1e-4).objective - solved(-1e-4).objective) / 2e-4 / (1000 if form == "at most" else 1)
    assert abs(slope) > 1e-6
    assert solved(0).lagrange.constraints["mine"] == approx(slope, rel=1e-4)


def test_own_duals_have_our_sign(solver):
    if not solver["duals"]:
        pytest.skip("gives no duals")
    for kind in ("LP", "QP"):
        result = oc.solve(PROBLEMS[kind], TABLE, solver["name"])
        # The loss is homogeneous in the weights, which fixes the derivative by the sum.
        assert result.lagrange.solver_multiplier == approx(result.objective * (2 if kind == "QP" else 1), rel=1e-5)


def test_added_constraints_are_honoured_or_refused(solver):
    model = PROBLEMS["LP" if "LP" in solver["abilities"] else "QP"].build(TABLE)
    model.mine = pyo.Constraint(expr=model.weight["f1"] == 0.37)
    if not solver["edited_models"]:
        with refused(SolverCode.SOLVER_REFUSED, oc.SolverError) as raised:
            oc.solve(model, solver=solver["name"])
        assert SolverCode.EDITED_MODEL in codes(causes(raised.value.args[0]))
        return
    assert oc.solve(model, solver=solver["name"]).weights["f1"] == approx(0.37)
    model.impossible = pyo.Constraint(expr=model.weight["f2"] >= 0.9)
    assert oc.solve(model, solver=solver["name"]).status == "infeasible"


@pytest.mark.slow
def test_threads(solver):
    spec = PROBLEMS["QP" if "QP" in solver["abilities"] else "LP"]
    tables = [random_table(seed, 10, 3) for seed in range(6)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda table: oc.solve(spec, table, solver["name"]), tables))
    assert together == [oc.solve(spec, table, solver["name"]) for table in tables]


def test_a_misspelt_option_is_never_ignored(solver):
    spec = PROBLEMS["QP" if "QP" in solver["abilities"] else "LP"]
    with pytest.raises(oc.InputError, match="tolerence"):
        oc.solve(spec, TABLE, solver["name"], options={"tolerence": 1})
