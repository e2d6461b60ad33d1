"""All 57 subsets of six forecasts of a seasonal series, by the methods of the Hellwig and seasonal papers."""

from pathlib import Path

import optcomb as oc

table = oc.read_table(Path(__file__).parent.parent / "models/demand.csv")
methods = {
    "BG": oc.BatesGranger(),
    "mBG": oc.BatesGranger(seasons=12),
    "VC": oc.VarianceCovariance(),
    "Hellwig": oc.Hellwig(),
    "ERLS": oc.ERLS(),
    "NERLS": oc.NERLS(),
}
print(oc.subsets(methods, table, holdout=12, loss="mape"))
