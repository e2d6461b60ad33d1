"""Any other solver that Pyomo knows by name."""
