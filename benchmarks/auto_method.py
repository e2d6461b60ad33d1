"""Backtest RMSE of method "auto" over the plain mean's, on simulated designs and on real tables."""

import os

import numpy as np
import pandas as pd
from common import print_machine, shared_file

import optcomb as oc


def errors_for(design, rng, rows, count):
    common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, count))
    skills = np.linspace(0.5, 3, count)
    if design == "equal, persistent":
        for row in range(1, rows):
            own[row] = 0.7 * own[row - 1] + 0.71 * own[row]
    return {
        "equal, independent": own,
        "equal, correlated": common + 0.5 * own,
        "equal, heavy tails": 0.5 * common + rng.standard_t(3, size=(rows, count)),
        "equal, persistent": 0.5 * common + own,
        "skills differ": 0.5 * common + own * skills,
        "one is biased": 0.5 * common + own + 6 * (np.arange(count) == 0),
        "skills reverse midway": 0.5 * common
        + own * np.where(np.arange(rows)[:, None] < rows // 2, skills, skills[::-1]),
    }[design]


def ratios(table, **options):
    frame = oc.compare(["auto", "nerls"], table, **options).summary().set_index("method")
    return frame.loc[["auto", "nerls"], "rmse_over_mean"].to_numpy(float)


def simulated():
    designs = ("equal, independent", "equal, correlated", "equal, heavy tails", "equal, persistent")
    for design in (*designs, "skills differ", "one is biased", "skills reverse midway"):
        found = []
        for seed in range(30):
            rng = np.random.default_rng(seed)
            rows, count = (45, 90, 150)[seed % 3], (3, 5, 8, 12, 20)[seed % 5]
            found.append(ratios(oc.Table.from_arrays(np.full(rows, 50.0), 50 + errors_for(design, rng, rows, count))))
        auto, nerls = np.array(found).T
        print(
            f"  {design}: auto {auto.mean():.3f} (worst {auto.max():.3f}, {(auto > 1.01).sum()} of 30 above 1.01); "
            f"nerls {nerls.mean():.3f}"
        )


def real():
    survey = oc.read_table(shared_file("spf_cpi_h1_core.csv"), missing="fill")
    found = {
        "electricity, last 39": ratios(oc.read_table(shared_file("electricity.csv")), holdout=39),
        "survey, from row 41, gap 1": ratios(survey, holdout=87, gap=1),
    }
    print(pd.DataFrame(found, index=["auto", "nerls"]).T.round(3))


if __name__ == "__main__":
    print_machine()
    simulated()
    if os.environ.get("OPTCOMB_DATA"):
        real()
