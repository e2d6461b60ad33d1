"""Brute force: every purchase, each with its best weights by the ellipsoid method, which no scaling can mislead."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

SQUARED = ("mse", "rmse", "theil")


@dataclass
class Truth:
    """A problem in the analyst's terms: minimise spent + linear·L + quadratic·L² + host(forecast, L) over weights."""

    errors: np.ndarray
    actual: np.ndarray
    future: np.ndarray
    loss: str
    importance: np.ndarray
    sides: tuple = (1.0, 1.0)
    lower: np.ndarray = None
    upper: np.ndarray = None
    total: tuple | None = (1.0, 1.0)
    """The limits on the weights' sum. None in a regression, whose last weight is the intercept."""
    rows: list = field(default_factory=list)
    """(coefficients, limit), each for coefficients·w ≤ limit."""
    max_loss: float = np.inf
    budget: float = np.inf
    linear: float = 1.0
    quadratic: float = 0.0
    host: object = None
    """(forecast, loss) → its value, and its slopes by each."""
    spent: object = None
    """bought → its cost, or None if the rules forbid it."""
    min_weight: float = 0.0
    batches: tuple = ((0.0, np.inf),)
    """The host's discrete choices: what each costs, and the largest forecast that it covers."""

    def losses(self, weights):
        """For each row of weights: the loss of Fw − y, and its gradient."""
        share = self.importance / self.importance.sum()
        if self.total is None:
            design, level = self.errors, self.actual
            errors = weights @ design.T - level
        else:
            excess = weights.sum(axis=1, keepdims=True) - 1
            tied = self.total == (1.0, 1.0)
            design = self.errors if tied else self.errors + self.actual[:, None]
            errors = weights @ self.errors.T + (0 if tied else excess * self.actual)
        if self.loss in SQUARED:
            share = share / (share @ self.actual**2) if self.loss == "theil" else share
            square, slope = errors**2 @ share, 2 * (errors * share) @ design
            root = np.sqrt(square)
            return (square, slope) if self.loss == "mse" else (root, slope / np.maximum(2 * root, 1e-300)[:, None])
        if self.loss == "smape":
            return 200 * abs(errors) / (abs(errors + self.actual) + abs(self.actual)) @ share, None
        if self.loss == "last_error":
            share = np.arange(len(share)) == len(share) - 1
        share = 100 * share / abs(self.actual) if self.loss == "mape" else share
        signs = np.where(errors > 0, self.sides[0], -self.sides[1]) * share
        return (signs * errors).sum(axis=1), signs @ design

    def values(self, weights, loss, gradient=None):
        value, by_loss = self.linear * loss + self.quadratic * loss**2, self.linear + 2 * self.quadratic * loss
        extra, by_forecast, also = self.host(weights @ self.future, loss) if self.host else (0.0, 0 * loss, 0.0)
        if gradient is None:
            return value + extra
        return value + extra, (by_loss + also)[:, None] * gradient + by_forecast[:, None] * self.future

    def choices(self):
        """(cost of forecasts, cost of batches, forecast covered, lower, upper) for each discrete choice."""
        count = len(self.lower)
        for bought in product((False, True), repeat=count) if self.spent else [(True,) * count]:
            bought = np.array(bought)
            spent = self.spent(bought) if self.spent else 0.0
            lower = np.where(bought & (self.min_weight > 0), np.maximum(self.lower, self.min_weight), self.lower)
            upper = np.where(bought, self.upper, np.minimum(self.upper, 0.0))
            possible = self.total is None or (
                lower.sum() <= self.total[1] + 1e-12 and upper.sum() >= self.total[0] - 1e-12
            )
            if spent is not None and possible and (lower <= upper).all():
                yield from ((spent, cost, covered, lower, upper) for cost, covered in self.batches)


def best_value(truth):
    """The least objective at a point that meets every limit; infinite if none was found."""
    choices = list(truth.choices())
    if not choices:
        return np.inf
    columns = [np.array(part) for part in zip(*choices, strict=True)]
    return (_by_grid if truth.loss == "smape" else _by_ellipsoids)(truth, *columns)


def _limits(truth, covered, lower, upper):
    count = lower.shape[1]
    sums = [] if truth.total is None else [(np.ones(count), truth.total[1]), (-np.ones(count), -truth.total[0])]
    rows = [*truth.rows, *sums]
    matrix = np.vstack([np.eye(count), -np.eye(count), truth.future, *(row for row, _ in rows)])
    limits = np.column_stack([upper, -lower, covered, np.tile([limit for _, limit in rows], (len(lower), 1))])
    sizes = np.maximum(abs(matrix).max(axis=1), 1e-300)
    return matrix / sizes[:, None], limits / sizes


def _start(truth, lower, upper):
    """A centre and axes that hold every point, flat along whatever is held equal."""
    free = lower < upper
    centre, axes = np.where(free, 0.0, lower), np.diag(free * 1.0)
    if truth.total is not None and truth.total[0] == truth.total[1] and free.any():
        centre[free] = (truth.total[0] - centre.sum()) / free.sum()
        # Each free weight trades against the most accurate one, so that the sum stays exact.
        pivot = np.where(free, abs(truth.errors).max(axis=0), np.inf).argmin()
        axes[pivot] -= free
    return centre, axes * (8.0 if np.isfinite(lower).all() else 1e3)


def _by_ellipsoids(truth, spent, batch, covered, lower, upper):
    matrix, limits = _limits(truth, covered, lower, upper)
    centre, axes = (np.array(part) for part in zip(*map(_start, [truth] * len(lower), lower, upper), strict=True))
    size, best = np.maximum(axes.any(axis=1).sum(axis=1), 2.0), np.inf
    # Room for sets with no interior, but too little for a wild forecast to use.
    wildness = abs(truth.errors).max(axis=0) / (abs(truth.errors).max(axis=0).min() or np.inf)
    slack = np.full(len(matrix), 1e-14)
    slack[: 2 * len(wildness)] /= np.tile(np.maximum(wildness, 1.0), 2)
    for _ in range(4000):
        excess = centre @ matrix.T - limits - slack
        worst, depth = excess.argmax(axis=1), excess.max(axis=1)
        loss, gradient = truth.losses(centre)
        value, slope = truth.values(centre, loss, gradient)
        value = value + spent + batch
        total = spent + truth.linear * loss + truth.quadratic * loss**2
        inside, within = depth <= 0, (loss <= truth.max_loss * (1 + 1e-12)) & (total <= truth.budget)
        # Huge weights on duplicates would fit the rounding.
        best = min(best, value[inside & within & (abs(centre).max(axis=1) < 1e4)].min(initial=np.inf))
        by_loss = np.where(loss > truth.max_loss * (1 + 1e-12), loss - truth.max_loss * (1 + 1e-12), 0.0)
        slope = np.where(inside[:, None], np.where(within[:, None], slope, gradient), matrix[worst])
        depth = np.where(inside, np.where(within, (value - best).clip(min=0), by_loss), depth)
        direction = np.einsum("nij,ni->nj", axes, slope)
        width = np.linalg.norm(direction, axis=1)
        settled = inside & within & (width <= 1e-13 * abs(value - spent) + 1e-16 * abs(value))
        live = (depth < width) & ~settled & (abs(axes).max(axis=(1, 2)) > 1e-17)
        if not live.all():
            if not live.any():
                break
            parts = (spent, batch, limits, centre, axes, size, direction, width, depth)
            spent, batch, limits, centre, axes, size, direction, width, depth = (part[live] for part in parts)
        direction, cut = direction / width[:, None], np.minimum(depth / width, 0.5)
        step = np.einsum("nij,nj->ni", axes, direction)
        centre = centre - ((1 + size * cut) / (size + 1))[:, None] * step
        across = size * np.sqrt((1 - cut**2) / (size**2 - 1))
        along = size * (1 - cut) / (size + 1)
        axes = across[:, None, None] * axes + ((along - across)[:, None] * step)[:, :, None] * direction[:, None, :]
    return best


def _by_grid(truth, spent, batch, covered, lower, upper):
    """For sMAPE on at most three forecasts: a grid on the simplex, then finer ones around its best point."""
    matrix, limits = _limits(truth, covered, lower, upper)
    count, best = lower.shape[1], np.inf
    steps = np.array(list(product(np.linspace(-1, 1, 41), repeat=count - 1)))
    for cost, extra, row_limits, low, high in zip(spent, batch, limits, lower, upper, strict=True):
        last = int((high - low).argmax())
        centre, reach = np.full(count - 1, 0.5), 0.5
        for _ in range(9):
            others = np.clip(centre + reach * steps, np.delete(low, last), np.delete(high, last))
            weights = np.insert(others, last, 1 - others.sum(axis=1), axis=1)
            loss = truth.losses(weights)[0]
            total = cost + truth.linear * loss + truth.quadratic * loss**2
            allowed = (
                (weights @ matrix.T <= row_limits + 1e-14).all(axis=1)
                & (loss <= truth.max_loss)
                & (total <= truth.budget)
            )
            values = np.where(allowed, truth.values(weights, loss) + cost + extra, np.inf)
            best, centre, reach = min(best, values.min()), others[values.argmin()], reach / 8
    return best
