"""Branch and bound on "buy / do not buy" for squared losses.

A node has forecasts that are bought and forecasts that are still open. Its bound is the price of the bought
ones and the loss with all the open ones for free, which is one non-negative least-squares problem.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from optcomb.arrays import Floats, Ints
from optcomb.least_squares import bounded_weights
from optcomb.models.cost import purchase_of
from optcomb.models.weighting import SLACK, Purchase, Weighting, can_sum_to_one

_BETTER = 1e-10
"""The least relative improvement that is worth searching for."""


class Goal:
    """Keeps the best selections seen, and says what could still beat them."""

    def __init__(self, problem: Weighting) -> None:
        self.purchase: Purchase = purchase_of(problem)
        self.max_loss = self.purchase.max_loss * (1 + SLACK / 2) + 1e-13 * problem.loss_scale
        self.noise = 1e-11 * problem.loss_scale

    def affordable(self, loss: float) -> float:
        """The most input cost that the budgets allow at this loss."""
        if loss > self.max_loss:
            return -math.inf
        slack = 1 + SLACK / 2
        return min(self.purchase.input_budget * slack, self.purchase.budget * slack - self.purchase.error_cost(loss))

    def ceiling(self, loss: float) -> float:
        """The most input cost at which a selection with at least this loss is still of interest."""
        raise NotImplementedError

    def keep(self, input_cost: float, loss: float, weights: Floats) -> None:
        """Called only when input_cost ≤ ceiling(loss)."""
        raise NotImplementedError


class Optimum(Goal):
    def __init__(self, problem: Weighting) -> None:
        super().__init__(problem)
        self.best = math.inf
        self.weights: Floats | None = None

    def value(self, input_cost: float, loss: float) -> float:
        if self.purchase.goal == "loss":
            return loss
        return input_cost + (self.purchase.error_cost(loss) if self.purchase.goal == "total" else 0.0)

    def ceiling(self, loss: float) -> float:
        bar = self.best * (1 - _BETTER) - 1e-300
        if self.purchase.goal == "loss":
            return self.affordable(loss) if loss < bar else -math.inf
        return min(self.affordable(loss), bar - self.value(0.0, loss))

    def keep(self, input_cost: float, loss: float, weights: Floats) -> None:
        self.best, self.weights = self.value(input_cost, loss), weights


class NonDominated(Goal):
    """Points by rising loss, and so by falling cost."""

    def __init__(self, problem: Weighting) -> None:
        super().__init__(problem)
        self.losses: list[float] = []
        self.costs: list[float] = []
        self.weights: list[Floats] = []

    def ceiling(self, loss: float) -> float:
        as_good = bisect_right(self.losses, loss * (1 + _BETTER) + self.noise)
        rival = self.costs[as_good - 1] * (1 - 1e-12) - 1e-300 if as_good else math.inf
        return min(rival, self.affordable(loss))

    def keep(self, input_cost: float, loss: float, weights: Floats) -> None:
        start = stop = bisect_right(self.losses, loss * (1 - _BETTER) - self.noise)
        while stop < len(self.costs) and self.costs[stop] >= input_cost * (1 - 1e-12):
            stop += 1
        self.losses[start:stop], self.costs[start:stop], self.weights[start:stop] = (
            [loss],
            [input_cost],
            [weights],
        )


Fit = tuple[float, Floats]
"""A loss, and the weights of a node's bought then open forecasts."""


class Search:
    def __init__(self, problem: Weighting, goal: Goal) -> None:
        self.problem, self.goal, self.purchase = problem, goal, purchase_of(problem)
        self.matrix = problem.design[0]
        # Stored by columns, which is what nodes gather and what NNLS works on.
        self.columns = np.ascontiguousarray(np.vstack([self.matrix, np.ones(self.matrix.shape[1])]).T)
        self.target = np.append(np.zeros(len(self.matrix)), 1.0)
        self.plain = not self.purchase.min_weight and not problem.lower.any() and (problem.upper >= 1).all()
        self.power = 1.0 if problem.loss.rule == "mse" else 0.5
        self.stack: list[tuple[Ints, Ints, float, Fit | None, float]] = []

    def fit(self, bought: Ints, columns: Ints) -> Fit | None:
        """The least loss on `columns`, which start with `bought`."""
        if not len(columns):
            return None
        if self.plain:
            try:
                shares, distance = nnls(self.columns[columns].T, self.target)
            except RuntimeError:
                pass
            else:
                total = shares.sum()
                return self.problem.loss_scale * (distance * distance / total) ** self.power, shares / total
        lower, upper = self.problem.lower[columns], self.problem.upper[columns]
        lower[: len(bought)] = np.maximum(lower[: len(bought)], self.purchase.min_weight)
        if not can_sum_to_one(lower, upper):
            return None
        weights = bounded_weights(self.matrix[:, columns], lower, upper)
        residual = self.matrix[:, columns] @ weights
        return self.problem.loss_scale * float(residual @ residual) ** self.power, weights

    def extra_prices(self, bought: Ints, others: Ints) -> Floats:
        """What each of `others` would add to the input cost on its own."""
        prices = self.purchase.prices[others]
        if not self.purchase.bundle_names:
            return prices
        unpaid = np.append(self.purchase.bundle_prices, 0.0)
        unpaid[self.purchase.bundle_of[bought]] = 0.0
        return np.asarray(prices + unpaid[self.purchase.bundle_of[others]])

    def offer(self, columns: Ints, fit: Fit) -> None:
        weights = np.zeros(len(self.columns))
        weights[columns] = np.where(fit[1] > 1e-13, fit[1], 0.0)
        bought = self.purchase.bought(weights)
        cost = self.purchase.input_cost(bought)
        if (
            cost <= self.goal.ceiling(fit[0])
            and bought.sum() <= self.purchase.max_forecasts
            and (weights[bought] >= self.purchase.min_weight * (1 - 1e-12)).all()
        ):
            self.goal.keep(cost, fit[0], weights)

    def run(self, deadline: float, progress: Callable[[], None] | None = None) -> bool:
        """Search until done, which is returned, or until the deadline."""
        purchase = self.purchase
        must = np.flatnonzero(purchase.must_use)
        if (purchase.must_use & purchase.never_use).any() or len(must) > purchase.max_forecasts:
            return True
        undecided = np.flatnonzero(~purchase.must_use & ~purchase.never_use)
        self._seed(must, undecided, deadline)
        self.stack = [(must, undecided, purchase.input_cost(purchase.must_use), None, 0.0)]
        steps = 0
        while self.stack:
            steps += 1
            if steps % 64 == 0:
                if time.monotonic() > deadline:
                    return False
                if progress is not None:
                    progress()
            self._expand(*self.stack.pop())
        return True

    def _seed(self, bought: Ints, undecided: Ints, deadline: float) -> None:
        """Forward selection. Good early points let the search cut far more."""
        while len(undecided) and len(bought) < min(self.purchase.max_forecasts, 12) and time.monotonic() < deadline:
            trials = [np.append(bought, column) for column in undecided]
            fits = [self.fit(trial, trial) for trial in trials]
            for trial, fit in zip(trials, fits, strict=True):
                if fit is not None:
                    self.offer(trial, fit)
            extra = self.extra_prices(bought, undecided)
            scores = [
                (math.inf, 0.0) if fit is None else (price + self.purchase.error_cost(fit[0]), fit[0])
                for price, fit in zip(extra, fits, strict=True)
            ]
            chosen = scores.index(min(scores))
            bought, undecided = trials[chosen], np.delete(undecided, chosen)

    def _expand(self, bought: Ints, undecided: Ints, cost: float, fit: Fit | None, floor: float) -> None:
        """`floor` is a loss that nothing below this node can beat; `fit` is its relaxation, if known."""
        count = len(bought)
        prices = self.extra_prices(bought, undecided)
        while True:
            room = self.goal.ceiling(floor) - cost
            if room < 0:
                return
            # A forecast too dear to pay for itself goes; that raises the loss, which may rule out more.
            within = prices <= (room if count < self.purchase.max_forecasts else -1.0)
            if not within.all():
                if fit is not None:
                    shares = fit[1][count:]
                    fit = None if shares[~within].any() else (fit[0], np.append(fit[1][:count], shares[within]))
                undecided, prices = undecided[within], prices[within]
            if fit is not None:
                break
            fit = self.fit(bought, np.concatenate([bought, undecided]))
            if fit is None:
                return
            floor = fit[0]
        shares = fit[1][count:]
        if not len(shares) or shares.max() <= 0:
            self.offer(bought, (fit[0], fit[1][:count]))
            return
        chosen = int((shares * (prices + 1e-9 * prices.max() + 1e-300)).argmax())
        rest = np.concatenate([undecided[:chosen], undecided[chosen + 1 :]])
        self.stack.append((bought, rest, cost, None, floor))
        reordered = np.concatenate([fit[1][:count], shares[chosen : chosen + 1], shares[:chosen], shares[chosen + 1 :]])
        inherited = (fit[0], reordered) if shares[chosen] >= self.purchase.min_weight else None
        self.stack.append((np.append(bought, undecided[chosen]), rest, cost + prices[chosen], inherited, floor))

    def open_nodes(self) -> list[tuple[float, float]]:
        """The least input cost and loss of each part that an interrupted search has not seen."""
        return [(cost, floor) for _, _, cost, _, floor in self.stack]
