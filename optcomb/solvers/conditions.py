"""Feasibility and the Karush-Kuhn-Tucker conditions of any program, with integer variables held fixed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optcomb.arrays import Floats
from optcomb.solvers.derivatives import Derivatives
from optcomb.solvers.program import Program

FEASIBLE = 1e-6
STATIONARY = 1e-7
_POLISH_SIZE = 700
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "time_limit": 30.0}


@dataclass(frozen=True, eq=False)
class Verdict:
    point: Floats
    infeasibility: float
    residual: float
    """Of the optimality conditions; infinite where they could not be evaluated."""
    duals: Floats


class Conditions:
    """Bounds are treated as rows: the first entries of each stacked vector are constraints, then variables."""

    def __init__(self, program: Program, point: Floats) -> None:
        self.program, self.derivatives = program, Derivatives(program)
        whole = point.round()
        self.start = np.clip(np.where(program.integer, whole, point), program.lower, program.upper)
        self.lower = np.concatenate([program.row_lower, np.where(program.integer, self.start, program.lower)])
        self.upper = np.concatenate([program.row_upper, np.where(program.integer, self.start, program.upper)])
        self.rows = len(program.constraints)

    def objective(self, point: Floats) -> float:
        return float(self.derivatives.values(point)[-1])

    def slacks(self, point: Floats) -> tuple[Floats, Floats]:
        """The relative room to each lower and each upper limit; negative where it is breached."""
        values = np.concatenate([self.derivatives.values(point)[:-1], point])
        sizes = np.concatenate([(abs(self.program.matrix) @ np.abs(point))[:-1], np.abs(point)])
        sizes = np.maximum(np.maximum(sizes, np.abs(values)), 1.0)
        return (values - self.lower) / sizes, (self.upper - values) / sizes

    def infeasibility(self, point: Floats) -> float:
        worst = -np.concatenate(self.slacks(point)).min(initial=0.0)
        return float(worst) + 0.0 if np.isfinite(worst) and np.isfinite(self.objective(point)) else np.inf

    def reduced_costs(self, point: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """The bounds' multipliers, and the size of the terms that make each."""
        jacobian = self.derivatives.jacobian(point)
        factors = np.append(-duals, 1.0)
        return jacobian.T @ factors, np.maximum(abs(jacobian).T @ np.abs(factors), 1.0)

    def residual(self, point: Floats, duals: Floats) -> float:
        """A multiplier may be non-zero only at the limit that its sign points to."""
        reduced, sizes = self.reduced_costs(point, duals)
        all_multipliers = np.concatenate([duals / np.maximum(np.abs(duals), 1.0), reduced / sizes])
        room = np.where(all_multipliers > 0, *self.slacks(point))
        worst = (np.abs(all_multipliers) * np.clip(room, 0.0, 1.0)).max(initial=0.0)
        return float(worst) if np.isfinite(worst) else np.inf

    def estimate_duals(self, point: Floats, near: float) -> Floats:
        """The multipliers of the active limits that best balance the gradient, by a linear program."""
        jacobian = self.derivatives.jacobian(point)
        at_lower, at_upper = (room <= near for room in self.slacks(point))
        active = np.flatnonzero(at_lower | at_upper)
        if not np.isfinite(jacobian.data).all():
            return np.zeros(self.rows)
        identity = sparse.eye_array(len(point), format="csr")
        normals = sparse.vstack([jacobian[:-1], identity], format="csr")[active]
        signs = np.column_stack([np.where(at_upper, -np.inf, 0.0), np.where(at_lower, np.inf, 0.0)])[active]
        fit = linprog(
            np.concatenate([np.zeros(len(active)), np.ones(2 * len(point))]),
            A_eq=sparse.hstack([normals.T, identity, -identity]),
            b_eq=jacobian[[-1]].toarray()[0],
            bounds=np.vstack([signs, np.tile([0.0, np.inf], (2 * len(point), 1))]),
            options=_TIGHT,
        )
        found = np.zeros(len(self.lower))
        if fit.x is not None:
            found[active] = fit.x[: len(active)]
        return found[: self.rows]

    def verdict(self, point: Floats, duals: Floats | None) -> Verdict:
        if duals is None or self.residual(point, duals) > STATIONARY:
            duals = self.estimate_duals(point, FEASIBLE)
        return Verdict(point, self.infeasibility(point), self.residual(point, duals), duals)

    def polish(self, point: Floats, duals: Floats, near: float) -> tuple[Floats, Floats] | None:
        """Newton's method with the limits within `near` held as equations."""
        at_lower, at_upper = (room <= near for room in self.slacks(point))
        point, duals = point.copy(), duals.copy()
        for _ in range(6):
            limits, held = np.where(at_lower, self.lower, self.upper), at_lower | at_upper
            rows, free = np.flatnonzero(held[: self.rows]), np.flatnonzero(~held[self.rows :])
            if len(rows) + len(free) > _POLISH_SIZE:
                return None
            point = np.where(held[self.rows :], limits[self.rows :], point)
            jacobian = self.derivatives.jacobian(point)
            normals = jacobian[rows][:, free].toarray()
            hessian = self.derivatives.hessian(point, np.append(-duals, 1.0)).tocsr()[free][:, free].toarray()
            system = np.block([[hessian, normals.T], [normals, np.zeros((len(rows), len(rows)))]])
            target = np.concatenate(
                [-jacobian[[-1]].toarray()[0, free], limits[rows] - self.derivatives.values(point)[rows]]
            )
            if not (np.isfinite(system).all() and np.isfinite(target).all()):
                return None
            step = np.linalg.lstsq(system, target)[0]
            point[free] += step[: len(free)]
            duals = np.zeros(self.rows)
            duals[rows] = -step[len(free) :]
            below, above = (room < -1e-12 for room in self.slacks(point))
            if not (below | above).any() and np.abs(step[: len(free)]).max(initial=0.0) < 1e-9:
                break
            at_lower, at_upper = at_lower | (below & ~held), at_upper | (above & ~held)
        return point, duals

    def examine(self, duals: Floats | None) -> Verdict:
        """Judge the solver's point, polished if that only mends its last digits."""
        if self.infeasibility(self.start) > 100 * FEASIBLE:
            return Verdict(self.start, self.infeasibility(self.start), np.inf, np.zeros(self.rows))
        first = self.verdict(self.start, duals)
        room = np.concatenate(self.slacks(self.start))
        if max(first.infeasibility, first.residual) < 1e-12 and not ((room > 1e-14) & (room < 1e-8)).any():
            return first
        claimed = self.objective(self.start)
        for near in (1e-7, 1e-5, 1e-3):
            polished = self.polish(self.start, first.duals, near)
            if polished is None or self.infeasibility(polished[0]) > 1e-9:
                continue
            if abs(self.objective(polished[0]) - claimed) <= 1e-5 * max(abs(claimed), 1.0):
                second = self.verdict(*polished)
                if second.residual <= STATIONARY:
                    return second
        return first

    def is_unique(self, verdict: Verdict, columns: list[int]) -> bool | None:
        """For an LP or QP: whether these variables are the same in every optimum."""
        program, point = self.program, verdict.point
        reduced, sizes = self.reduced_costs(point, verdict.duals)
        priced = np.abs(np.concatenate([verdict.duals, reduced / sizes])) > STATIONARY
        values = np.concatenate([(program.matrix @ point)[:-1], point])
        # Directions d along which the objective is flat and no active limit is crossed.
        at_lower, at_upper = (room <= 1e-8 for room in self.slacks(point))
        low = np.where(priced | at_lower, 0.0, self.lower - values)
        high = np.where(priced | at_upper, 0.0, self.upper - values)
        bounds = np.column_stack([low, high])[self.rows :]
        bounds[columns] = bounds[columns].clip(-1.0, 1.0)
        matrix, low, high = program.matrix[:-1], low[: self.rows], high[: self.rows]
        flat = [square.hessian(len(point)) for square in program.squares.values()]
        equal = sparse.vstack([matrix[low == high], *flat], format="csr")
        above, below = np.isfinite(high) & (low < high), np.isfinite(low) & (low < high)
        direction = np.zeros(len(point))
        direction[columns] = np.random.default_rng(0).normal(size=len(columns))
        for sign in (1, -1):
            fit = linprog(
                sign * direction,
                sparse.vstack([matrix[above], -matrix[below]]),
                np.concatenate([high[above], -low[below]]),
                equal,
                np.zeros(equal.shape[0]),
                bounds,
                options=_TIGHT,
            )
            if fit.x is None:
                return None
            if np.abs(fit.x[columns]).max(initial=0.0) > 1e-6:
                return False
        return True
