"""Backtests on real tables: debias, the online rules, subset regression and quantiles, over the plain mean."""

import json

import numpy as np
import pandas as pd
from common import print_machine, shared_file, verdict

import optcomb as oc

RULES = [f"online:rule={rule}" for rule in ("mlpol", "boa", "ewa", "fixed_share")]
METHODS = ["auto", "auto:debias=true", "mean:debias=true", *RULES, "online:debias=true", "subset_regression"]


def ratios(methods, table, column, **design):
    return oc.compare(methods, table, **design).summary().set_index("method").loc[methods, column].astype(float)


def panels():
    found = {}
    for name, gap in json.loads(shared_file("panels/gaps.json").read_text()).items():
        table = oc.read_table(shared_file(f"panels/{name}.csv"), missing="fill")
        found[name] = ratios(METHODS, table, "rmse_over_mean", gap=gap)
    table = pd.DataFrame(found)
    table = table.assign(geometric_mean=np.exp(np.log(table).mean(axis=1)), worst=table.max(axis=1))
    print(table.T.round(3).to_string())
    verdict("auto with debias, geometric mean", table["geometric_mean"]["auto:debias=true"], 0.92, at_least=False)
    verdict("auto with debias, worst", table["worst"]["auto:debias=true"], 1.02, at_least=False)


def without_bias():
    found = []
    for seed in range(150):
        errors = np.random.default_rng(seed).normal(size=((24, 45, 150)[seed % 3], 3))
        table = oc.Table.from_arrays(np.zeros(len(errors)), errors)
        found.append(ratios(["mean:debias=true"], table, "rmse_over_mean").iloc[0])
    print(f"debias on unbiased errors: mean {np.mean(found):.3f}, worst {max(found):.3f}")


def quantiles():
    for name in ("flusight_h1", "covid_eu_deaths_h1"):
        table = oc.read_table(shared_file(f"quantiles/{name}.csv"), missing="fill")
        for pooled in (True, False):
            found = ratios(["quantile", "median"], table, "pinball_over_mean", pooled=pooled)
            print(name, "pooled" if pooled else "per series", found.round(3).to_dict())


if __name__ == "__main__":
    print_machine()
    quantiles()
    without_bias()
    panels()
