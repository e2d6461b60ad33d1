"""One budget pays for forecasts and for production, so the plan chooses both at once.

Better forecasts cost money but shrink the safety stock that each month must hold.
"""

from pathlib import Path

import pyomo.environ as pyo

import optcomb as oc

table = oc.read_table(Path(__file__).parent.parent / "models/demand.csv")
prices = {"arima": 150, "ets": 120, "weather": 140, "sales_team": 60, "agency": 300, "last_year": 0}
forecasting = oc.Cost(loss="mae", prices=prices, error_cost={"linear": 12})
UNIT_COST, HOLDING_COST, CAPACITY, SALE_PRICE, SAFETY_FACTOR = 10, 1, 580, 16, 2


def plan(budget):
    model = pyo.ConcreteModel()
    model.mix = forecasting.block(table)
    months = model.mix.future
    model.make = pyo.Var(months, bounds=(0, CAPACITY))
    model.sell = pyo.Var(months, domain=pyo.NonNegativeReals)

    @model.Expression(months)
    def stock(m, month):
        return sum(m.make[t] - m.sell[t] for t in months if months.ord(t) <= months.ord(month))

    @model.Constraint(months)
    def demand(m, month):
        return m.sell[month] <= m.mix.combined_forecast[month]

    @model.Constraint(months)
    def safety_stock(m, month):
        return m.stock[month] >= SAFETY_FACTOR * m.mix.loss

    spending = model.mix.input_cost + sum(UNIT_COST * model.make[t] + HOLDING_COST * model.stock[t] for t in months)
    model.one_budget = pyo.Constraint(expr=spending <= budget)
    revenue = SALE_PRICE * sum(model.sell[t] for t in months)
    model.profit = pyo.Objective(expr=revenue - spending - model.mix.error_cost, sense=pyo.maximize)
    return model


for budget in (15_000, 18_000):
    model = plan(budget)
    result = oc.solve(model)
    print(f"Budget {budget}: profit {result.objective:.0f} ({result.status}); buy {', '.join(result.bought)}")
    print("  make", {month: round(quantity.value) for month, quantity in model.make.items()})
