"""The compiled search over purchases, and the check of its log."""

import os
import signal
import threading

import numpy as np
import pytest
from campaign import wide
from pytest import approx
from support import brute_force, every_purchase, on_kernels, priced, random_table

import optcomb as oc
from optcomb.algorithms.selection import search as selection
from optcomb.algorithms.selection import workers
from optcomb.checking.replay import stays_convex
from optcomb.core.codes import Code
from optcomb.kernels import tree
from optcomb.kernels.diagonal import separable_part
from optcomb.kernels.search_log import BOUND, BUY, CLOSE, DROP

pytestmark = pytest.mark.slow  # On a first run they compile the largest kernels.


def factors(count, rows, seed, worth):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(rows, 3)) @ rng.normal(0.5, 0.7, (3, count))
    errors += rng.normal(size=(rows, count)) * rng.uniform(0.3, 1.5, count)
    table = oc.Table.from_arrays(np.full(rows, 100.0), 100 + errors)
    prices = dict(zip(table.names, rng.uniform(100, 900, count), strict=True))
    return oc.Cost(prices=prices, error_cost={"quadratic": worth / (errors**2).mean(axis=0).min()}), table


@pytest.mark.parametrize("first", range(0, 60, 15))
def test_it_agrees_with_the_plain_search(first):
    assert [fault for seed in range(first, first + 15) for fault in wide.faults(seed, (7, 15))] == []


@pytest.mark.parametrize(
    ("loss", "shape"), [("rmse", "quadratic"), ("rmse", "linear"), ("mse", "mixed"), ("mae", "mixed")]
)
@pytest.mark.parametrize("rules", [{}, {"input_budget": 500}, {"max_forecasts": 2, "min_weight": 0.4}])
def test_it_agrees_with_brute_force(loss, shape, rules):
    table = random_table(5, 25, 6)
    spec = priced(table, 5, loss, shape, **rules)
    with on_kernels():
        result = oc.solve(spec, table, "activeset")
    assert (result.status, result.cost.total) == ("optimal", approx(brute_force(spec, table), rel=1e-7))


def test_its_frontier_is_that_of_brute_force():
    table = random_table(1, 30, 7)
    spec, best, expected = priced(table, 1), np.inf, []
    for spent, loss in sorted(every_purchase(spec, table)):
        if loss < best * (1 - 1e-7):
            expected.append(approx((spent, best := loss), rel=1e-7))
    with on_kernels():
        assert [(point.cost.input, point.loss.value) for point in oc.frontier(spec, table)] == expected


def test_a_hundred_forecasts_of_which_many_are_worth_buying():
    result = oc.solve(*factors(100, 250, 0, 200_000))
    assert (result.status, result.check.proof, len(result.bought)) == ("optimal", "checked branch and bound", 12)


def test_the_answer_does_not_depend_on_the_threads(monkeypatch):
    problem, results = factors(80, 90, 3, 50_000), []
    monkeypatch.setattr(selection, "_ALONE", 0)
    monkeypatch.setattr(selection, "_ROUND", 200_000)
    for count in (1, 2, 4):
        monkeypatch.setattr(selection, "threads", lambda count=count: count)
        results.append(oc.solve(*problem))
    assert results[0].status == "optimal" and results[0] == results[1] == results[2]


@pytest.mark.parametrize("rounds", [1, 4, 20])
@pytest.mark.parametrize("rules", [{}, {"input_budget": 2500}, {"error_cost": {"linear": 60_000}}])
def test_a_search_that_is_cut_short_has_a_true_bound_and_no_better_neighbour(monkeypatch, rounds, rules):
    spec, table = factors(70, 80, 2, 100_000)
    spec = spec.replace(**rules)
    best, left, share_out = oc.solve(spec, table).cost.total, iter(range(rounds)), selection._Compiled._share_out
    monkeypatch.setattr(selection, "_ROUND", 20_000)
    monkeypatch.setattr(
        selection._Compiled, "_share_out", lambda self: [] if next(left, None) is None else share_out(self)
    )
    result = oc.solve(spec, table, "activeset")
    assert result.status == "feasible" and 0.3 * best < result.bound <= best <= result.cost.total * (1 + 1e-12)
    for dropped in result.bought:
        others = [name for name in result.bought if name != dropped]
        near = oc.solve(spec.replace(must_use=others, max_forecasts=len(result.bought)), table, "activeset")
        assert not near.solved or near.cost.total >= result.cost.total * (1 - 1e-9)


def test_a_time_limit_and_ctrl_c_reach_a_long_search():
    problem = factors(260, 280, 2, 300_000)
    result = oc.solve(*problem, "activeset", time_limit=1)
    assert (
        result.status == "feasible"
        and result.message.args["reason"].code == Code.TIME_LIMIT
        and 0 < result.bound < result.objective
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        oc.solve(*problem, "activeset", time_limit=600)


def entries(log):
    place = 0
    while place < len(log):
        yield place
        place += 5 + 2 * int(log[place + 1]) if log[place] == BOUND else 2


def overconfident(errors, data, target, state, separable, work):
    return data, target._replace(total=0.8 * target.total)


def dearer(errors, data, target, state, separable, work):
    return data._replace(prices=2 * data.prices), target


@pytest.mark.parametrize("lie", [overconfident, dearer, "wrong side", "no reason", "nonsense"])
def test_a_kernel_that_lies_cannot_make_a_false_proof(monkeypatch, lie):
    spec, table = factors(14, 40, 4, 50_000)
    best, compiled = oc.solve(spec, table, "activeset").cost.total, workers.compiled

    def lying(errors, data, target, state, separable, work):
        seen = lie(errors, data, target, state, separable, work) if callable(lie) else (data, target)
        stopped = compiled(tree.advance)(errors, *seen, state, separable, work)
        log = state.log[: state.counts[tree.LOGGED]]
        for place in list(entries(log)):
            if lie == "wrong side" and log[place] in (DROP, BUY):
                log[place] = DROP + BUY - log[place]
            elif lie == "no reason" and log[place] != BOUND:
                log[place] = CLOSE
            elif lie == "nonsense" and log[place] == BOUND:
                log[place + 2 : place + 5] = -1.0, np.nan, 1e9
        return stopped

    monkeypatch.setattr(workers, "compiled", lambda function: lying if function is tree.advance else compiled(function))
    monkeypatch.setattr(selection, "improve", lambda *_: None)
    monkeypatch.setattr(selection, "greedy_losses", lambda _: [])
    with on_kernels():
        result = oc.solve(spec, table, "activeset")
    assert (result.status, result.cost.total) == ("optimal", approx(best, rel=1e-10))


def test_the_separable_part_is_large_and_too_large_a_one_is_refused():
    errors = np.random.default_rng(0).normal(size=(2000, 12)) + np.random.default_rng(1).normal(size=(2000, 1))
    errors[:, 0] = errors[:, 1]
    squares = errors.T @ errors / 2000
    part = separable_part(squares, np.ones(12))
    assert (abs(part[:2]) < 1e-6).all() and part[2:].mean() > 0.75  # Each one's own variance is 1.
    assert stays_convex(squares, part) and not stays_convex(squares, 1.3 * part)
