"""The four cases of Kaźmierska-Zatoń (2011): the printed totals beside the proved optima, and the frontier."""

from pathlib import Path

import optcomb as oc

model = oc.read_model(Path(__file__).parent.parent / "models/gdp_cost.toml")
# The paper does not print its rates for the cost of error; these come close to its totals.
cases = {
    "K1": ("rmse", {"linear": 660}, 1836),
    "K2": ("rmse", {"quadratic": 1000}, 846),
    "K3": ("smape", {"linear": 5}, 894),
    "K4": ("smape", {"quadratic": 5}, 1448),
}
print("case  printed  with beat_best        Holt     SR4      without")
for name, (loss, rates, printed) in cases.items():
    spec = model.spec.replace(loss=loss, error_cost=rates)
    best, free = oc.solve(spec, model.table), oc.solve(spec.replace(beat_best=False), model.table)
    print(
        f"{name}  {printed:9}  {best.cost.total:9.3f} {best.status:11} "
        f"{best.weights['Holt']:.5f}  {best.weights['SR4']:.5f}  {free.cost.total:8.3f} {free.status}"
    )
print()
print(oc.frontier(model.spec, model.table))
