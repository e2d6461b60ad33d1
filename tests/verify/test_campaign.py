"""A slice of the differential campaign, and a check that its judge can fail."""

import numpy as np
import pytest
from campaign.problems import draw
from campaign.reference import Truth, best_value
from campaign.trial import fault_in, trials
from pytest import approx
from support import A, B, Y

import optcomb as oc


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 160, 20))
def test_no_wrong_status_and_nearly_all_proved(first):
    judged = [trial for seed in range(first, first + 20) for trial in trials(seed, longest=600)]
    assert [(trial.seed, trial.solver, trial.fault) for trial in judged if trial.fault] == []
    assert sum(trial.proved for trial in judged if trial.solver == "auto") >= 19


def test_the_brute_force_finds_a_known_optimum():
    errors = np.column_stack([A - Y, B - Y])
    truth = Truth(errors, Y, np.zeros(2), "mse", np.ones(6), lower=np.zeros(2), upper=np.ones(2))
    assert best_value(truth) == approx(np.mean(((8 * A + 3 * B) / 11 - Y) ** 2), rel=1e-12)


def test_the_judge_sees_false_claims():
    case = next(case for case in map(draw, range(50)) if case.spec.method == "nerls")
    best, result = best_value(case.truth), oc.solve(case.spec, case.table)
    assert fault_in(case, result, best) == ""
    assert "can be reached" in fault_in(case, result, best * (1 - 1e-5))
    assert "can be reached" in fault_in(case, result.with_(status="infeasible"), best)
    assert "its weights give" in fault_in(case, result.with_(objective=result.objective * 0.999, bound=0.0), best)


@pytest.mark.slow
def test_a_high_level_cannot_turn_the_tolerance_on_the_sum_into_accuracy():
    """A relaxed sum, errors of 10⁻⁵ of the level, and a budget just short of the optimum."""
    trial = next(trials(52629))
    assert (trial.status, trial.fault) == ("infeasible", "")
