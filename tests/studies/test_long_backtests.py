"""A long backtest takes short cuts. At each origin it must still have the weights of a fit on the rows before it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

import optcomb as oc
from optcomb.algorithms import batches
from optcomb.algorithms.convex.simplex import solve_stack
from optcomb.fitting.intervals import half_widths_as_errors_arrive
from optcomb.kernels.compiling import use_jit
from optcomb.models.auto.expanding import expanding_weights
from optcomb.models.base.formulation import Formulation
from optcomb.tables.batch import Batch
from optcomb.tables.expanding import compressed_rows
from optcomb.tables.sample import Sample

pytestmark = pytest.mark.slow


def drifting(rows, count, seed=0):
    rng = np.random.default_rng(seed)
    skills = np.linspace(0.6, 1.4, count) + 0.4 * np.sin(np.arange(rows)[:, None] / 90 + np.arange(count))
    y = 100 + 5 * rng.normal(size=rows)
    return y, rng.normal(size=(rows, 1)) + skills * rng.standard_t(5, (rows, count))


@pytest.fixture
def refits(monkeypatch):
    """The rows of each sample that a backtest fits by itself."""
    rows = []

    def record(owner, name, sizes):
        fit = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: rows.extend(sizes(*arguments)) or fit(*arguments))

    record(Batch, "_stack", lambda _, cells, entries: [entries.shape[1]] * len(cells))
    record(Formulation, "fit_sample", lambda _, sample, __: [sample.rows])
    record(batches, "_by_its_dual", lambda problem, _: [problem.sample.rows])
    return rows


def path_of(spec, table, window=None):
    entry = oc.compare(spec, table, window=window).entries[1]
    weights = np.array(list(entry["weights"].values())).T
    return weights, entry.get("intercept", np.zeros(len(weights)))


def assert_refitted(spec, y, errors, every, window=None):
    table = oc.Table.from_arrays(y, y[:, None] + errors)
    weights, intercepts = path_of(spec, table, window)
    assert np.ptp(weights[:, 0]) > 1e-3
    for back in range(1, len(weights) + 1, every):
        fit = oc.solve(spec, table.take(slice(max(len(y) - back - (window or len(y)), 0), -back)))
        assert weights[-back] == approx(fit.weights.to_numpy(), abs=1e-7)
        assert intercepts[-back] == approx(fit.intercept or 0.0, abs=1e-8 * np.abs(y).max())


@pytest.mark.parametrize(("rows", "count", "every"), [(200, 3, 1), (2500, 4, 37), (700, 25, 23)])
@pytest.mark.parametrize("discount", [None, 0.995, 0.97, 0.5])
def test_auto(rows, count, every, discount):
    assert_refitted(oc.Auto(discount=discount), *drifting(rows, count), every)


@pytest.mark.parametrize("change", ["early errors are huge", "a wild forecast", "duplicates", "tiny units"])
def test_auto_keeps_its_digits(change):
    y, errors = drifting(2000, 4, 1)
    errors[300:420] *= 1e5 if change == "early errors are huge" else 1
    errors[:, 3] = {"a wild forecast": 1e4 * errors[:, 3], "duplicates": errors[:, 2]}.get(change, errors[:, 3])
    unit = 1e-40 if change == "tiny units" else 1
    assert_refitted(oc.Auto(), y * unit, errors * unit, 41)


@pytest.mark.parametrize(
    ("spec", "window"),
    [
        (oc.Auto(), 40),
        (oc.LAD(), 41),
        (oc.MinLoss(loss="mae", discount=0.9), 30),
        (oc.LAD(), None),
        (oc.Cost(default_price=1, error_cost={"linear": 25}), None),
        (oc.Cost(default_price=1, error_cost={"quadratic": 9}, loss="mse", discount=0.95), None),
    ],
)
def test_windows_and_other_methods(spec, window):
    assert_refitted(spec, *drifting(330, 4), 17, window)


@pytest.mark.parametrize(("discount", "large"), [(1.0, False), (1.0, True), (0.999, False), (0.8, False), (0.9, True)])
@pytest.mark.parametrize("most_rows", [3, 40, 900])
def test_auto_with_uneven_numbers_of_rows_for_each_origin(most_rows, discount, large):
    """As pooled series have."""
    rng, (y, errors) = np.random.default_rng(most_rows), drifting(9000, 3)
    ends = np.cumsum(rng.integers(1, most_rows + 1, len(y)))
    ends, periods = ends[(ends >= 60) & (ends <= len(y))], np.searchsorted(ends, np.arange(len(y)), side="right")
    sample = Sample(("a", "b", "c"), y[:, None] + errors, y)
    with use_jit(large):
        weights = expanding_weights(sample, periods, ends, discount)
    assert np.ptp(weights[:, 0]) > 1e-3
    for place in rng.choice(len(ends), 15):
        known = sample.take(slice(ends[place])).aged(-periods[: ends[place]].astype(float), discount)
        assert weights[place] == approx(oc.Auto()._estimator().formula(known.member(np.newaxis)).weights[0], abs=1e-9)


@pytest.mark.parametrize("discount", [None, 0.99, 0.5])
@pytest.mark.parametrize("change", ["demand pauses", "exact rows", 1e30, 1e60, 1e-90])
def test_auto_with_rows_of_very_different_sizes(change, discount, refits):
    errors = drifting(1500, 3)[1] * [1, 1.5, 2]
    if change == "demand pauses":  # Smoothed forecasts then decay toward zero.
        errors[700:1100] *= np.array([0.7, 0.6, 0.5]) ** np.arange(400)[:, None]
    elif change == "exact rows":
        errors[100:600] = 0
    else:
        errors[slice(30, 280) if change > 1 else slice(250, None)] *= change
    if not discount:
        oc.compare("auto", oc.Table.from_arrays(np.zeros(1500), errors))
        assert bool(refits) == (change in (1e60, 1e-90))  # Only there would fourth powers underflow.
    assert_refitted(oc.Auto(discount=discount), np.zeros(1500), errors, 13)


@pytest.mark.parametrize("unit", [1e-120, 1e-85, 1e80, 1e95])
def test_auto_in_any_unit(unit):
    errors = drifting(300, 3)[1] * [1, 1.5, 2]
    usual, scaled = (oc.solve("auto", oc.Table.from_arrays(np.zeros(300), errors * scale)) for scale in (1, unit))
    assert usual.details["shrink"] < 0.9 and scaled.weights.to_numpy() == approx(usual.weights.to_numpy(), abs=1e-12)


def test_auto_on_the_kernels():
    assert_refitted(oc.Auto(), *drifting(7600, 12), 997)


EXPANDING = [
    oc.OLS(discount=0.98),
    oc.OLS(shrink=0.3, loss="mape"),
    oc.Hellwig(),
    oc.SubsetRegression(debias=True),
    oc.Eigen(bias_corrected=True, keep=3),
    oc.InverseLoss(loss="smape", discount=0.9),
    oc.InverseLoss(loss="mase"),
    oc.ERLS(bounds={"f2": (-0.2, 0.15)}),
    oc.LAD(discount=0.99, shrink=0.2),
    oc.MinLoss(loss="wape"),
    oc.MinLoss(loss="mape", bounds={"f2": (0.1, 0.15)}),
    oc.MinLoss(loss="asymmetric", over=3),
]


@pytest.mark.parametrize("spec", EXPANDING, ids=lambda spec: f"{spec.method}-{spec.loss}")
def test_methods_that_let_a_few_rows_stand_for_the_rest(spec, refits):
    y, errors = drifting(330, 4)
    y, errors = y * np.linspace(1, 3, len(y)), 10 * errors + 5
    path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))
    assert max(refits, default=0) <= 6
    assert_refitted(spec, y, errors, 31)


@pytest.mark.parametrize("spec", [oc.LAD(), oc.MinLoss(loss="mae"), oc.Hellwig(), oc.SubsetRegression()])
@pytest.mark.parametrize("change", ["a wild forecast", "twins for a time", "constant for a time", "tiny", "uneven"])
def test_a_few_rows_keep_their_digits(spec, change, refits):
    y, errors = drifting(900, 4, 2)
    errors[:, 3] *= 1e4 if change == "a wild forecast" else 1
    early = {"twins for a time": errors[:, 0], "constant for a time": 0.1 - (y := y.round())}
    errors[:600, 1] = early.get(change, errors[:, 1])[:600]
    unit = {"tiny": 1e-30, "uneven": 10 ** np.random.default_rng(0).uniform(-2, 2, len(y))}.get(change, 1.0)
    y -= 100 if change == "uneven" else 0  # Else every correlation is nearly one, and hellwig's weights stand still.
    y, errors = y * unit, (errors.T * unit).T
    path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))
    assert len(refits) <= 1
    assert_refitted(spec, y, errors, 131)


@pytest.mark.parametrize("seed", range(4))
def test_whole_numbers_with_many_ties_have_the_least_loss_of_an_independent_lp(seed):
    rng = np.random.default_rng(seed)
    y, forecasts = rng.poisson(1 + seed, 420), rng.poisson(1 + seed, (420, 3))
    for spec, free in ((oc.LAD(), True), (oc.MinLoss(loss="mae"), False)):
        weights, intercepts = path_of(spec, oc.Table.from_arrays(y, forecasts))
        for back in range(1, len(weights), 45):
            known, count = forecasts[:-back], len(y) - back
            rows = np.hstack([known, np.full((count, 1), free), np.eye(count), -np.eye(count)])
            sums = np.append(np.ones(3) * (not free), np.zeros(1 + 2 * count))
            limits = [(None if free else 0, None)] * 4 + [(0, None)] * (2 * count)
            costs, sides = np.append(np.zeros(4), np.ones(2 * count)), np.append(y[:-back], not free)
            least = linprog(costs, A_eq=np.vstack([rows, sums]), b_eq=sides, bounds=limits).fun
            assert np.abs(known @ weights[-back] + intercepts[-back] - y[:-back]).sum() == approx(least, rel=1e-9)


@pytest.mark.parametrize("spec", [oc.LAD(), oc.MinLoss(loss="mae"), oc.SubsetRegression(), oc.InverseLoss(loss="wape")])
def test_later_rows_never_change_an_origins_weights(spec):
    y, errors = (part.round() for part in drifting(500, 3))
    before = path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))[0]
    errors[-150:] *= [9, -4, 0.1]
    after = path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))[0]
    assert after[:-149] == approx(before[:-149], abs=1e-10)
    assert after[-1] != approx(before[-1], abs=1e-3)


@pytest.mark.parametrize("spec", [oc.LAD(), oc.MinLoss(loss="mae")])
def test_a_faulty_kernel_costs_only_time(spec, monkeypatch, refits):
    def faulty(*arguments):
        weights, dual = solve_stack(*arguments)
        return 0.999 * weights + 0.001 / weights.shape[1], dual

    monkeypatch.setattr("optcomb.algorithms.expanding.least_absolute.solve_stack", faulty)
    assert_refitted(spec, *drifting(230, 3), 29)
    assert len(set(refits)) > 190


@given(
    st.lists(st.integers(0, 3), min_size=8, max_size=70),
    st.sets(st.integers(1, 70), min_size=1),
    st.sampled_from([1.0, 0.9, 0.3]),
    st.sampled_from([1e-20, 1.0, 1e12]),
)
def test_stand_ins_have_the_means_and_covariances_of_their_rows(steps, ends, discount, unit):
    periods, ends = np.cumsum(steps), np.unique(np.minimum(list(ends), len(steps)))
    both = unit * (50 + np.random.default_rng(0).normal(size=(len(steps), 3)))
    ((_, stack, levels),) = compressed_rows(Sample(("a", "b"), both[:, :2], both[:, 2]), periods, ends, discount)
    for end, forecasts, actual, level in zip(ends, stack.forecasts, stack.actual, levels, strict=True):
        few, shares = np.column_stack([forecasts, actual]) / unit, discount ** (periods[end - 1] - periods[:end])
        assert few.mean(axis=0) + level / unit == approx(np.average(both[:end] / unit, 0, shares))
        assert np.cov(few.T, ddof=0) == approx(np.cov(both[:end].T / unit, ddof=0, aweights=shares), abs=1e-10)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_last_actual_of_any_size_leaves_autos_weights_alone():
    y, errors = drifting(200, 3)
    tables = (oc.Table.from_arrays(np.append(y[:-1], last), y[:, None] + errors) for last in (100, 1e100))
    before, after = (path_of(oc.Auto(), table)[0] for table in tables)
    assert after == approx(before, abs=1e-10)


def test_an_origin_without_an_answer_is_told_by_its_own_rows():
    y, errors = drifting(330, 2)
    table = oc.Table.from_arrays(y, y[:, None] + errors)
    for spec in (oc.NERLS(), oc.MinLoss(loss="mae")):
        entry = oc.compare(spec.replace(bounds={"f1": (0, 0.2), "f2": (0, 0.2)}), table).entries[1]
        assert "infeasible on 110 rows" in entry["reason"]  # The first origin that is scored.


@given(st.lists(st.integers(0, 9), max_size=60), st.lists(st.integers(0, 60)), st.sampled_from([0.1, 0.5, 0.8, 0.95]))
def test_half_widths_are_those_of_the_sorted_errors(sizes, counts, confidence):
    counts = np.sort(np.minimum(counts, len(sizes))).astype(int)
    for count, width in zip(
        counts, half_widths_as_errors_arrive(np.array(sizes, float), counts, confidence), strict=True
    ):
        covering = [
            size for size in sizes[:count] if sum(other <= size for other in sizes[:count]) / (count + 1) >= confidence
        ]
        assert width == approx(min(covering, default=np.nan), nan_ok=True)


@pytest.mark.parametrize("data", ["mostly zero", "whole numbers", "a wild forecast"])
def test_awkward_rows_are_still_condensed(data, monkeypatch, refits):
    rng, (y, errors), sizes = np.random.default_rng(0), drifting(4500, 2 if data == "whole numbers" else 5), []
    spec, forecasts = oc.MinLoss(loss="mae"), y[:, None] + errors
    forecasts[:, 1] *= 1e7 if data == "a wild forecast" else 1
    if data == "whole numbers":
        y, forecasts = y.round(), forecasts.round()
    if data == "mostly zero":
        spec, y = oc.LAD(), rng.poisson(0.4, len(y))
        forecasts = np.abs(0.3 + 0.1 * y[:, None] + 0.3 * rng.normal(size=errors.shape))
    monkeypatch.setattr(
        "optcomb.algorithms.expanding.least_absolute.solve_stack",
        lambda *stack: sizes.append(stack[1].size) or solve_stack(*stack),
    )
    table = oc.Table.from_arrays(y, forecasts)
    weights, intercepts = path_of(spec, table)
    assert not refits and sum(sizes) < 500 * len(weights)  # An origin has 3,000 rows on average.
    for back in (1, 1200, 2999):
        loss = np.abs(forecasts[:-back] @ weights[-back] + intercepts[-back] - y[:-back]).mean()
        assert loss == approx(oc.solve(spec, table.take(slice(-back))).objective, rel=1e-7)
