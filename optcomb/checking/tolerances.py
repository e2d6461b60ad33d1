"""Every tolerance that a status depends on. All are relative; docs/solvers.md says to what."""

PROVED = 1e-7
"""Between an objective and a bound that we computed."""
TRUSTED = 1e-6
"""Between an objective and a solver's own bound; also a solver's breach of a constraint, in an unproved answer."""
CLOSED = 1e-11
"""A search goes on while more than this could be gained."""
HOLDS = 1e-9
"""A constraint's breach, of the size of its continuous terms."""
ROUNDING = 1e-13
"""The same for constants and whole-number terms, such as prices, which no solver's precision excuses."""
NOISE = 3e-11
"""A reduced cost this small beside the terms that make it is rounding. It cannot count over an endless range."""
REACH = 4.0
"""It then counts over so many times the variable's size."""
HUGE_WEIGHTS = 1000.0
"""Weights whose sizes add up to more must also meet their bound as they are applied, with all its rounding."""
