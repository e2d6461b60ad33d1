"""A problem as arrays, and the Pyomo terms that state it. Nothing here solves one."""
