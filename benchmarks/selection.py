"""Choosing forecasts: activeset against SCIP on the same model, a budget sweep, growth, and DEAP's quality."""

import numpy as np
from common import best_time, factor_problem, print_machine, verdict

import optcomb as oc

SEEDS = range(5)


def timed(spec, table, solver, repeats=1, limit=300):
    return best_time(lambda: oc.solve(spec, table, solver, time_limit=limit), repeats)


def against_scip():
    times = []
    for seed in SEEDS:
        problem = factor_problem(50, seed)
        (ours, found), (theirs, reference) = timed(*problem, "activeset", 3), timed(*problem, "scip")
        assert found.status == "optimal" and found.cost.total <= reference.cost.total * (1 + 1e-9)
        assert reference.status != "optimal" or found.bought == reference.bought
        print(f"  SCIP: {reference.status}, {'the same' if found.bought == reference.bought else 'another'} choice")
        times.append((ours, theirs))
        print(
            f"  seed {seed}: activeset {ours:.3f} s, SCIP {theirs:.2f} s, {theirs / ours:.0f}×, total "
            f"{found.cost.total:.2f}"
        )
    ours, theirs = np.array(times).T
    verdict("50 forecasts, SCIP's time over activeset's, all seeds", theirs.sum() / ours.sum(), 20)
    verdict("50 forecasts, the same on the worst seed", (theirs / ours).min(), 20)


def budgets():
    ratios = []
    for seed in SEEDS:
        spec, table = factor_problem(24, seed)
        grid = np.linspace(min(spec.prices.values()), sum(spec.prices.values()), 1000)
        ours, swept = best_time(lambda: oc.sweep(spec, table, {"input_budget": grid}), 2)  # noqa: B023
        sample = []
        for index in range(50, 1000, 100):
            seconds, reference = timed(spec.replace(input_budget=grid[index]), table, "scip")
            assert np.isclose(reference.cost.total, swept[index].cost.total, rtol=1e-6)
            sample.append(seconds)
        ratios.append(1000 * np.mean(sample) / ours)
        print(
            f"  seed {seed}: sweep {ours:.2f} s, SCIP {1000 * np.mean(sample):.0f} s (from 10 budgets), "
            f"{ratios[-1]:.0f}×"
        )
    verdict("1,000 budgets at 24 forecasts, SCIP's time over the sweep's, worst seed", min(ratios), 100)


def growth():
    for forecasts in (10, 25, 50, 75, 100):
        runs = [timed(*factor_problem(forecasts, seed), "activeset") for seed in SEEDS]
        seconds, proved = [run[0] for run in runs], sum(run[1].status == "optimal" for run in runs)
        print(
            f"  {forecasts} forecasts: median {np.median(seconds):.3f} s, most {max(seconds):.3f} s, {proved} "
            "of 5 proved"
        )


def evolution():
    gaps = []
    for seed in range(20):
        spec, table = factor_problem(24, seed % 5)
        found = oc.solve(spec, table, "deap", seed=seed)
        gaps.append(found.cost.total / oc.solve(spec, table, "activeset").cost.total - 1)
    verdict(f"DEAP runs of 20 within 1% at 24 forecasts (worst {max(gaps):.2%})", sum(gap <= 0.01 for gap in gaps), 19)


if __name__ == "__main__":
    print_machine()
    timed(*factor_problem(5, 0), "scip")
    for part in (against_scip, budgets, growth, evolution):
        print(part.__name__)
        part()
