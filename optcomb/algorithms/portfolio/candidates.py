"""Purchases to compare one by one, where no bound can rule any out."""

import random
from collections.abc import Callable, Iterable

import numpy as np

from optcomb.algorithms.portfolio.search import with_free
from optcomb.core import clock
from optcomb.core.arrays import Mask
from optcomb.problems.weights import Purchase
from optcomb.solvers.evolution import EvolutionOptions, seeded


def _allowed(purchase: Purchase, mask: Mask) -> bool:
    return bool(
        mask.sum() <= purchase.max_forecasts and purchase.input_cost(mask) <= purchase.input_budget * (1 + 1e-12)
    )


def distinct(purchase: Purchase, masks: Iterable[Mask]) -> list[Mask]:
    """Each with the rules' musts and with what is free, if it is then within the limits."""
    whole = (with_free(purchase, (mask | purchase.must_use) & ~purchase.never_use) for mask in masks)
    return [mask for mask in {mask.tobytes(): mask for mask in whole}.values() if _allowed(purchase, mask)]


def every_purchase(purchase: Purchase, most: int) -> list[Mask] | None:
    """None if there are more."""
    found = distinct(purchase, [purchase.must_use])
    for this in np.eye(len(purchase.prices), dtype=bool):
        if len(found := distinct(purchase, [*found, *(mask | this for mask in found)])) > most:
            return None
    return found


def beside(purchase: Purchase, mask: Mask, swaps: bool = False) -> list[Mask]:
    """With one source or bundle more or fewer, or one of each."""
    bundles = purchase.bundle_of == np.arange(len(purchase.bundle_prices))[:, None]
    steps = [*np.eye(len(mask), dtype=bool), *bundles]
    fewer = [mask, *(mask & ~step for step in steps if (mask & step).any())]
    more = (own | step for own in fewer[: None if swaps else 1] for step in steps if (step & ~mask).any())
    return distinct(purchase, [*fewer, *more])


def evolve(purchase: Purchase, score: Callable[[Mask], float], options: EvolutionOptions, seed: int) -> None:
    """DEAP's search over the purchase. `score` is lower for a better one, and keeps what it likes."""
    from deap import tools

    count, scores = len(purchase.prices), dict[bytes, float]()

    def fitness(bits: list[int]) -> float:
        mask = with_free(purchase, (np.array(bits, dtype=bool) | purchase.must_use) & ~purchase.never_use)
        if mask.tobytes() not in scores and not (scores and clock.expired()):
            scores[mask.tobytes()] = score(mask) if _allowed(purchase, mask) else np.inf
        return scores.get(mask.tobytes(), np.inf)

    with seeded(seed):
        population = [[0] * count, [1] * count, *np.eye(count, dtype=int).tolist()]
        population += [[int(random.random() < 0.5) for _ in range(count)] for _ in range(options.population // 3)]
        stale, best = 0, np.inf
        for _ in range(options.generations):
            population = sorted(map(list, dict.fromkeys(map(tuple, population))), key=fitness)[: options.population]
            stale, best = 0 if fitness(population[0]) < best else stale + 1, fitness(population[0])
            if stale >= options.patience or clock.expired():
                break
            children = [list(min(random.choices(population, k=2), key=fitness)) for _ in range(options.population)]
            for first, second in zip(children[::2], children[1::2], strict=False):
                tools.cxUniform(first, second, 0.5)
            population += [tools.mutFlipBit(child, 1.5 / count)[0] for child in children]
            population += [mask.astype(int).tolist() for mask in beside(purchase, np.array(population[0], dtype=bool))]
