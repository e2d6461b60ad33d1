"""One file per formulation: its specification and its Pyomo block."""
