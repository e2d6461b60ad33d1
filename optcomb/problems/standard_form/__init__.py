"""A Pyomo model compiled to scaled matrices and expressions, as solvers and checks take it."""
