"""An exported file means the same in every reader."""

import io
import re
import subprocess
from pathlib import Path
from shutil import which

import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from pytest import approx
from support import GDP_COST, A, B, Y, least_loss, random_table, table_of

import optcomb as oc


def by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def by_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.setParam("limits/gap", 1e-7)
    scip.setParam("limits/time", 20)
    scip.readProblem(str(path))
    scip.optimize()
    assert scip.getStatus() in ("optimal", "gaplimit")
    return scip.getObjVal()


def solution_by(program, *arguments):
    if not which(program):
        pytest.skip(f"{program} is not installed")
    log = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, errors="replace").stdout
    assert Path(arguments[-1]).exists() and not re.search(r"###|[1-9]\d* errors", log), log
    return Path(arguments[-1]).read_text()


def by_glpk(path):
    text = solution_by("glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-w", f"{path}.glpk")
    assert re.search(r"Status: +(INTEGER )?OPTIMAL", text)
    return float(re.search(r"^s .* (\S+)$", text, re.MULTILINE)[1])


def by_cbc(path):
    return float(
        re.match(r"Optimal - objective value (\S+)", solution_by("cbc", path, "solve", "solu", f"{path}.cbc"))[1]
    )


def by_gurobi(path):
    gurobipy = pytest.importorskip("gurobipy", reason="Gurobi is not installed")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        model.optimize()
        return model.ObjVal


def by_cplex(path):
    with pytest.importorskip("cplex", reason="CPLEX is not installed").Cplex() as cplex:
        for stream in ("results", "log", "warning"):
            getattr(cplex, f"set_{stream}_stream")(None)
        cplex.read(str(path))
        cplex.solve()
        return cplex.solution.get_objective_value()


READERS = {"highs": by_highs, "scip": by_scip, "glpk": by_glpk, "cbc": by_cbc, "gurobi": by_gurobi, "cplex": by_cplex}


def read_by(*names):
    pairs = [(name, suffix) for name in names or READERS for suffix in ("lp", "mps")]
    return pytest.mark.parametrize("optimum", [*pairs, ("scip", "nl")], ids="-".join, indirect=True)


@pytest.fixture
def optimum(request, tmp_path):
    """The optimum that one reader finds in one format, in the user's units."""
    reader, suffix = request.param

    def solved(model, table=None):
        path = tmp_path / f"model{len(list(tmp_path.iterdir()))}.{suffix}"
        return oc.export(model, table, path) * READERS[reader](path)

    return solved


WORDS = """end min max minimize minimise minimum maximize maximum st s.t. st. subject such to that bound bounds free
inf infinity nan gen general generals int integer integers bin binary binaries semi semis semi-continuous sos sos1
s1 s2 s3 lazy user cuts constraints pwl pwlobj scenario name objsense objname rows columns marker 'marker' intorg
rhs ranges range endata quadobj qmatrix qcmatrix qsection indicators sets basis usercuts lazycons model obj n l g up
lo fx fr mi pl bv e e1 e10 ee e_1 e8cats excess 1 1e5 2x .5 0x10 inflow nano stock ending minute bounded freedom
generation binder one_var_constant c_e_one_var_constant c_u_end_ _end"""
AWKWARD = [
    *dict.fromkeys(case(word) for word in WORDS.split() for case in (str.lower, str.upper, str.title)),
    *("a b", "a_b", "a-b", "a_b_2", "a\nb", "a\\b", "*", "$x", "", "Прогноз", "Прогной", "预测", "📈", "é", "e\u0301"),
    *("x" * 300, "x" * 299 + "y", "预" * 400, "📈" * 400),
]


def attach(block, name, component):
    """Pyomo keeps a few names, such as `name`, for itself."""
    block.add_component(f"{name} " if hasattr(block, name) else name, component)
    return component


@pytest.mark.slow
@read_by()
@pytest.mark.parametrize("kind", ["integer", "binary", "indexed"])
def test_no_name_of_a_variable_changes_the_model(optimum, kind):
    model, variables = pyo.ConcreteModel(), []
    domain = {"indexed": pyo.Reals, "binary": pyo.Binary}.get(kind, pyo.Integers)
    for name in AWKWARD:
        variable = attach(model, name, pyo.Var(*([[name]] if kind == "indexed" else []), domain=domain, bounds=(0, 5)))
        variables += variable.values()
    model.caps = pyo.Constraint(range(len(variables)), rule=lambda _, k: 2 * variables[k] <= 5)
    model.goal = pyo.Objective(expr=7 - sum(variables))
    assert optimum(model) == approx(7 - len(AWKWARD) * {"indexed": 2.5, "binary": 1}.get(kind, 2))


@read_by()
def test_no_name_of_a_row_changes_the_model(optimum):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(AWKWARD)
    for name in AWKWARD:
        attach(model, name, pyo.Constraint(expr=(1, model.x[name], 2)))
    model.goal = pyo.Objective(expr=sum(model.x.values()))
    assert optimum(model) == approx(len(AWKWARD))


@read_by()
def test_no_name_of_the_objective_changes_the_model(optimum):
    for name in ("end", "ST", "RHS", "MARKER", "1", "e1", "c_u_cap_", "ONE_VAR_CONSTANT", "цель" * 90):
        model = pyo.ConcreteModel(name="two words\nend")
        model.x = pyo.Var(domain=pyo.Integers)
        model.cap = pyo.Constraint(expr=model.x <= 3.5)
        attach(model, name, pyo.Objective(expr=1 - model.x))
        assert optimum(model) == approx(-2), name


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_names_can_be_traced_to_their_columns(tmp_path, suffix):
    names = ["a b", "a_b", "Holt", "Łódź", "Прогноз", "预测"]
    table = table_of(Y, **{name: A + number * B for number, name in enumerate(names)})
    oc.export(oc.NERLS(), table, path := tmp_path / f"m.{suffix}")
    text = path.read_text(encoding="utf-8")
    assert dict(re.findall(r"^[*\\] (weight\S+) is weight\((.*)\)$", text, re.MULTILINE)) == {
        "weight(a_b)_2": "a b",
        "weight(Lodz)": "Łódź",
        "weight(u041Fu0440u043Eu0433u043Du043Eu0437)": "Прогноз",
        "weight(u9884u6D4B)": "预测",
    }
    assert " weight(Holt) " in text and " weight(a_b) " in text


def every_kind_of_bound(sense):
    """The terms' least values are −7, −9, 3, −40, −12, −2, 2, 1, −6, −3, 1, 10 and 100, which make 38."""
    m = pyo.ConcreteModel()
    m.free, m.negative, m.below = pyo.Var(), pyo.Var(bounds=(-9, -2)), pyo.Var(bounds=(None, -3))
    m.count, m.whole = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.Integers)
    m.rounded, m.pinned = pyo.Var(domain=pyo.Integers, bounds=(-2.5, 2.5)), pyo.Var(bounds=(2, 2))
    m.on, m.high, m.low = pyo.Var(domain=pyo.Binary, bounds=(1, 1)), pyo.Var(), pyo.Var()
    m.above, m.fixed_one, m.unused = pyo.Var(domain=pyo.PositiveIntegers), pyo.Var(), pyo.Var()
    m.fixed_one.fix(10)
    m.limits = pyo.ConstraintList()
    for row in (m.free + m.fixed_one >= 3, m.count <= 40.5, m.whole >= -12.5, (-2, m.high + 1, 7), (-2, m.low + 1, 7)):
        m.limits.add(row)
    m.limits.add(m.fixed_one <= 11)
    m.limits.add((None, m.free + m.count, float("inf")))
    m.limits.add(m.count <= 1).deactivate()
    cost = m.free + m.negative - m.below - m.count + m.whole + m.rounded + m.pinned + m.on - m.high + m.low + m.above
    m.goal = pyo.Objective(expr=sense * (cost + m.fixed_one + 100), sense=sense)
    return m


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


@read_by()
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=["min", "max"])
def test_bounds_ranges_constants_and_sense(optimum, sense):
    model = every_kind_of_bound(sense)
    before = printed(model)
    assert optimum(model) == approx(38 * sense)
    assert printed(model) == before and not model.solutions.symbol_map and model.free.value is None


@read_by()
def test_a_model_with_no_rows_or_no_objective_terms(optimum):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(1, 4))
    model.goal = pyo.Objective(expr=3 * model.x, sense=pyo.maximize)
    assert optimum(model) == approx(12)
    model.cap = pyo.Constraint(expr=model.x <= 2)
    model.goal.expr = 5
    assert optimum(model) == approx(5)


@read_by("highs", "scip", "gurobi", "cplex")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=["min", "max"])
def test_a_quadratic_objective(optimum, sense):
    m = pyo.ConcreteModel()
    m.e1, m.end, m.only_squared = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(2, 3))
    m.goal = pyo.Objective(
        expr=sense * (m.e1**2 + m.e1 * m.end + m.end**2 - 3 * m.e1 + m.only_squared**2 + 1), sense=sense
    )
    assert optimum(m) == approx(2 * sense, rel=1e-5)


@read_by("scip", "gurobi", "cplex")
def test_a_quadratic_constraint(optimum):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.ellipse = pyo.Constraint(expr=m.x**2 + m.x * m.y + m.y**2 + 1 <= 4)
    m.goal = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    assert optimum(m) == approx(2, rel=1e-5)


@read_by()
def test_the_same_block_twice(optimum):
    table, host = table_of(Y, A=A, B=B), pyo.ConcreteModel()
    host.mix = pyo.Block(["a b", "a-b"])
    for block in host.mix.values():
        block.transfer_attributes_from(oc.MinLoss(loss="mae").block(table))
    host.mix["a b"].weight["A"].setub(0)
    host.goal = pyo.Objective(expr=sum(block.loss for block in host.mix.values()))
    best = least_loss("mae", np.column_stack([A - Y, B - Y]), Y, [(0, 1)] * 2)
    assert optimum(host) == approx(best + abs(B - Y).mean(), rel=1e-6)


@read_by()
def test_a_steep_discount(optimum, request):
    limited = request.node.callspec.params["optimum"][0] in ("gurobi", "cplex")  # By their free licences.
    table = random_table(1, 200 if limited else 1500, 3)
    spec = oc.Cost(loss="mae", discount=0.5, default_price=1, error_cost={"linear": 10}, budget=1000)
    assert optimum(spec, table) == approx(oc.solve(spec.replace(window=28), table).cost.total, rel=1e-5)


@pytest.mark.parametrize("optimum", [(name, s) for name in READERS for s in ("lp", "mps")], ids="-".join, indirect=True)
def test_very_small_numbers(optimum):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1e-320, 9)), pyo.Var(bounds=(0, 9))
    m.faint = pyo.Constraint(expr=1e-12 * m.x + 5e-324 * m.y <= 3e-12)
    m.goal = pyo.Objective(expr=-m.x + 1e-310 * m.y)
    assert optimum(m) == approx(-3)


def test_a_small_coefficient_of_a_large_variable_stays(tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e12)), pyo.Var()
    m.link = pyo.Constraint(expr=m.y <= 1e-10 * m.x)
    m.goal = pyo.Objective(expr=-m.y)
    oc.export(m, None, tmp_path / "m.lp")
    assert "-1e-10 x" in (tmp_path / "m.lp").read_text()


@read_by()
def test_a_budget_on_free_forecasts(optimum):
    spec = oc.Cost(loss="mae", default_price=0, combination_cost=2, input_budget=5, error_cost={"linear": 10})
    best = least_loss("mae", np.column_stack([A - Y, B - Y]), Y, [(0, 1)] * 2)
    assert optimum(spec, table_of(Y, A=A, B=B)) == approx(2 + 10 * best, rel=1e-6)


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl"])
def test_a_contradiction_is_refused(tmp_path, suffix):
    model = every_kind_of_bound(pyo.minimize)
    model.too_much = pyo.Constraint(expr=model.fixed_one <= 9)
    with pytest.raises(oc.InputError, match="'too_much'"):
        oc.export(model, None, tmp_path / f"m.{suffix}")
    model.too_much.deactivate()
    model.pair = pyo.SOSConstraint(rule=lambda m: [m.count, m.above], sos=1)
    with pytest.raises(oc.InputError, match="'pair'"):
        oc.export(model, None, tmp_path / f"m.{suffix}")
    assert not list(tmp_path.iterdir())


def test_an_integer_with_no_value_between_its_bounds_is_refused(tmp_path):
    model = every_kind_of_bound(pyo.minimize)
    model.rounded.bounds = (0.2, 0.8)
    with pytest.raises(oc.InputError, match="'rounded'"):
        oc.export(model, None, tmp_path / "m.lp")


@read_by("highs")
def test_the_unit_belongs_to_the_models_own_objective(optimum):
    model = oc.MinLoss(loss="mae").build(table_of(1e9 * Y, A=1e9 * A, B=1e9 * B))
    best = least_loss("mae", np.column_stack([A - Y, B - Y]), Y, [(0, 1)] * 2)
    assert model.objective_unit.value > 1 and optimum(model) == approx(1e9 * best, rel=1e-6)
    model.objective.expr = 3 - model.weight["A"]
    assert optimum(model) == approx(2)
    model.objective.deactivate()
    model.mine = pyo.Objective(expr=4 * model.weight["A"], sense=pyo.maximize)
    assert optimum(model) == approx(4)


def test_the_command_gives_the_factor(run):
    flags = "export", GDP_COST, "--set", "error_cost.quadratic=1e12", "--set", "budget=1e15", "--out", "m.mps"
    factor = run(*flags, "--json").json["objective_unit"]
    assert factor > 1 and f"Multiply its objective by {factor:g}" in run(*flags).out


def test_a_small_coefficient_stays_if_its_variable_is_large(tmp_path):
    model = oc.NERLS().build(table_of(Y, A=A, B=B))
    model.sold = pyo.Var(domain=pyo.NonNegativeReals)
    model.share = pyo.Constraint(expr=model.weight["A"] + 1e-10 * model.sold <= 1)
    oc.export(model, None, path := tmp_path / "m.lp")
    assert "1e-10 sold" in path.read_text()
