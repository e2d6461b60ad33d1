"""A method of your own: the weights with the least worst-case error."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pyomo.environ as pyo
from pydantic import Field

import optcomb as oc


@oc.register_method
class Minimax(oc.Method):
    """minimise worst  subject to  −worst ≤ Fₜw − yₜ ≤ worst,  Σw = 1,  0 ≤ w ≤ cap."""

    method: str = "minimax"
    cap: float = Field(default=1.0, gt=0, le=1)

    def constraints(self, model, data):
        model.worst = pyo.Var()
        model.within = pyo.ConstraintList()
        for error in data.combined_errors:
            model.within.add(error <= model.worst)
            model.within.add(-error <= model.worst)
        model.cap = pyo.Constraint(model.forecasts, rule=lambda m, f: m.weight[f] <= self.cap)

    def objective(self, model, data):
        return model.worst


table = oc.read_table(Path(__file__).parent.parent / "models/demand.csv")
for solver in ("highs", "scip"):
    result = oc.solve(Minimax(cap=0.5), table, solver)
    print(f"{solver}: the worst error is {result.objective:.4f} ({result.status})")

print(oc.compare(["minimax", "nerls"], table))

with TemporaryDirectory() as folder:
    result.save(Path(folder, "minimax.json"))
    print(oc.load_result(Path(folder, "minimax.json")).predict(table).tail(3))
