"""Least squares on the simplex at a run of origins, for very many columns of which few have weight."""

import math

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.compiling import kernel
from optcomb.kernels.quadratic import Point, exchange, newton, refresh


@kernel
def _fold(errors: Floats, products: Floats, folded: Ints, i: int, end: int) -> None:
    """Bring one row of E'E up to this origin. Only the rows of columns with weight are ever needed."""
    product_row = products[i]
    for t in range(folded[i], end):
        row, share = errors[t], errors[t, i]
        for j in range(len(product_row)):
            product_row[j] += share * row[j]
    folded[i] = end


@kernel
def rolling_errors(
    errors: Floats, ends: Ints, products: Floats, folded: Ints, zeros: Floats, point: Point, into: Floats
) -> None:
    """The error in each row of `ends`, under the best weights on the rows before it.

    It goes on from the point's weights, and from the rows of `products` as far as they are `folded`.
    """
    x, columns = point.weights, point.columns
    for origin in range(len(ends)):
        for _ in range(10 * len(x) + 20):
            count = 0
            for i in range(len(x)):
                if x[i] > 0:
                    _fold(errors, products, folded, i, ends[origin])
                    columns[count], count = i, count + 1
            refresh(products, zeros, point, count)
            level, best = 0.0, 0
            for i in range(len(x)):
                level += x[i] * point.slopes[i]
                best = i if point.slopes[i] < point.slopes[best] else best
            if level - point.slopes[best] <= 1e-11 * (level + 1e-3 * products[columns[0], columns[0]]):
                break
            if x[best] == 0:
                _fold(errors, products, folded, best, ends[origin])
                columns[count], count = best, count + 1
                point.rising[best], point.falling[best] = 0.0, -math.inf
            exchange(products, zeros, point, count, 1)
            newton(products, zeros, point, count, count)
        into[origin] = 0.0
        for i in range(len(x)):
            into[origin] += x[i] * errors[ends[origin], i]
