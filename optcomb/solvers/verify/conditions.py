"""Feasibility and stationarity in any program, convex or not. They show a local optimum, and prove nothing."""

import numpy as np

from optcomb.algorithms.general.newton import polish
from optcomb.checking.tolerances import HOLDS
from optcomb.core.arrays import Floats
from optcomb.core.errors import SolverError
from optcomb.problems.standard_form.derivatives import Derivatives
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers.verify.proof import SAME_ANSWER

STATIONARY = 1e-7
_LARGE_WEIGHT = 1e3


class Conditions:
    """Bounds are treated as rows: the first entries of each stacked vector are constraints, then variables."""

    def __init__(self, program: StandardForm) -> None:
        self.program, self.derivatives, self._sizes = program, Derivatives(program), abs(program.matrix)
        self.lower = np.concatenate([program.row_lower, program.lower])
        self.upper = np.concatenate([program.row_upper, program.upper])

    def objective(self, point: Floats) -> float:
        return float(self.derivatives.values(point)[-1])

    def _absolute_slacks(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """To each lower and each upper limit, and the size of the terms that it is judged against."""
        values = np.concatenate([self.derivatives.values(point)[:-1], point])
        # Huge weights that cancel excuse no breach, and their rounding counts as one.
        counted = np.where(self.program.in_loss, np.minimum(np.abs(point), _LARGE_WEIGHT), np.abs(point))
        sizes = np.concatenate([(self._sizes @ counted)[:-1], np.abs(point)])
        lost = np.append(1e-16 * (self._sizes @ (np.abs(point) - counted))[:-1], np.zeros(len(point)))
        with np.errstate(invalid="ignore"):
            sizes = np.maximum(np.maximum(sizes, np.abs(values)), 1.0)
            return values - self.lower - lost, self.upper - values - lost, sizes

    def slacks(self, point: Floats) -> tuple[Floats, Floats]:
        """The relative slack to each lower and each upper limit; negative where it is breached."""
        above, below, sizes = self._absolute_slacks(point)
        with np.errstate(invalid="ignore"):
            return above / sizes, below / sizes

    def infeasibility(self, point: Floats) -> float:
        worst = -np.concatenate(self.slacks(point)).min(initial=0.0)
        return float(worst) + 0.0 if np.isfinite(worst) and np.isfinite(self.objective(point)) else np.inf

    def holds_far(self, trial: Floats, start: Floats) -> bool:
        """Far out, a relative breach hides a large one. So each may be only rounding, or what it was at the start."""
        *slack, sizes = self._absolute_slacks(trial)
        return bool((np.array(slack) >= np.minimum(self._absolute_slacks(start)[:2], 0) - 1e-14 * sizes).all())

    def reduced_costs(self, point: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """The bounds' multipliers, and the size of the terms that make each."""
        jacobian = self.derivatives.jacobian(point)
        factors = np.append(-duals, 1.0)
        return jacobian.T @ factors, np.maximum(abs(jacobian).T @ np.abs(factors), 1.0)

    def residual(self, point: Floats, duals: Floats) -> float:
        """A multiplier may be non-zero only at the limit that its sign points to. Integers count as fixed."""
        reduced, sizes = self.reduced_costs(point, duals)
        multipliers = np.concatenate([duals / np.maximum(np.abs(duals), 1.0), reduced / sizes * ~self.program.integer])
        slack = np.where(multipliers > 0, *self.slacks(point))
        worst = (np.abs(multipliers) * np.clip(slack, 0.0, 1.0)).max(initial=0.0)
        return float(worst) if np.isfinite(worst) else np.inf

    def polished(self, point: Floats) -> tuple[Floats, Floats] | None:
        """A stationary point with the same integers and its multipliers, if only the last digits need mending."""
        held = np.concatenate([np.zeros(len(self.program.constraints), dtype=bool), self.program.integer])
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[held] = upper[held] = point[self.program.integer]
        claimed = self.objective(point)
        for near in (1e-7, 1e-4):
            try:
                solution = polish(self.derivatives, lower, upper, point, None, near)
            except SolverError:  # It cannot be differentiated.
                return None
            if (
                solution is not None
                and self.infeasibility(solution[0]) <= HOLDS
                and self.residual(*solution) <= STATIONARY
            ):
                same = np.abs(solution[0] - point).max(initial=0.0) <= SAME_ANSWER
                if same or abs(self.objective(solution[0]) - claimed) <= SAME_ANSWER * max(abs(claimed), 1.0):
                    return solution
        return None
