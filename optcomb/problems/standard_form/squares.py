"""The quadratic part of a row, and its curvature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from optcomb.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Squares:
    """Σ coefficient · x[first] · x[second]."""

    first: Any
    second: Any
    coefficients: Floats

    def hessian(self, size: int) -> Any:
        half = sparse.coo_array((self.coefficients, (self.first, self.second)), shape=(size, size))
        return (half + half.T).tocsc()

    def curvature(self) -> tuple[Any, Floats, Any]:
        """The variables involved, then values and rows of directions on them: this is ½ Σ value·(direction·x)².

        Each variable is first brought to the same curvature, so that a large term cannot hide a small concave one.
        """
        used = np.union1d(self.first, self.second)
        crossed = self.first != self.second
        mixed = np.isin(used, np.concatenate([self.first[crossed], self.second[crossed]]))
        hessian = self.hessian(int(used.max()) + 1)[used][:, used]
        values, directions = hessian.diagonal()[~mixed], sparse.eye_array(len(used), format="csr")
        if not mixed.any():
            return used, values, directions
        part = hessian[mixed][:, mixed].toarray()
        sizes = np.sqrt(np.abs(part.diagonal()))
        others = np.abs(part / np.where(sizes > 0, sizes, 1.0)).max(axis=1)
        sizes = np.where(sizes > 0, sizes, np.where(others > 0, others, 1.0))
        eigenvalues, vectors = np.linalg.eigh(part / np.outer(sizes, sizes))
        real = np.abs(eigenvalues) > 1e-14 * len(eigenvalues)
        turned = sparse.csr_array(vectors.T[real] * sizes) @ directions[mixed]
        return used, np.append(values, eigenvalues[real]), sparse.vstack([directions[~mixed], turned], format="csr")
