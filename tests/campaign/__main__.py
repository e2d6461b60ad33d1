"""python -m campaign COUNT [FIRST_SEED], from the folder tests. Prints each fault or missing proof, then the tally."""

import os
import sys
from collections import Counter

from joblib import Parallel, delayed

from campaign.trial import trials


def run(seed):
    return list(trials(seed))


count, first = int(sys.argv[1]), int([*sys.argv, 0][2])
tally = {}
jobs = Parallel(int(os.environ.get("JOBS", -1)), return_as="generator_unordered")
for judged in jobs(delayed(run)(seed) for seed in range(first, first + count)):
    for trial in judged:
        tally.setdefault(trial.solver, Counter()).update(
            problems=1,
            proved=trial.proved,
            infeasible=trial.status == "infeasible",
            wrong=bool(trial.fault),
            seconds=trial.seconds,
        )
        if trial.fault or not trial.proved or trial.seconds > 5:
            verdict = f"WRONG {trial.fault}" if trial.fault else trial.message
            print(
                trial.seed,
                trial.solver,
                f"[{trial.story}]",
                trial.status,
                f"{trial.seconds:.1f} s",
                verdict,
                flush=True,
            )
for solver, counts in tally.items():
    print(solver, *(f"{name} {value:.0f}" for name, value in counts.items()), sep=", ")
sys.exit(any(counts["wrong"] for counts in tally.values()))
