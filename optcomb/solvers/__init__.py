"""Solvers, their registry, and the checks that every answer must pass.

To add a solver, subclass `Solver` and `register` it, or name it in the entry point group `optcomb.solvers`.
"""

from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings
from optcomb.solvers.registry import register

__all__ = ["Answer", "Problem", "Solver", "SolverSettings", "register"]
