"""The five modifications of a factorised matrix, as jaxheap and SciPy both take them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxheap as jh

from .matrices import gaussian

MODIFICATIONS = ("update", "insert row", "insert col", "delete row", "delete col")


class Modification(NamedTuple):
    name: str
    p: int = 1
    k: int = 1

    def operands(self, m, n, dtype, batch=()):
        p = self.p
        shapes = {"update": [(m, p), (n, p)], "insert row": [(p, n)], "insert col": [(m, p)]}
        return [
            gaussian((*batch, *shape), dtype, seed)
            for seed, shape in enumerate(shapes.get(self.name, []), 1)
        ]

    def positions(self, m, n):
        """Both ends, the middle, and the same counted from the end."""
        size = m if "row" in self.name else n
        last = size - self.p if "delete" in self.name else size
        return [0] if self.name == "update" else [0, last, last // 2, -size, -max(self.p, 1)]

    def factors(self, q, r, *operands, library=jh, **options):
        verb, _, which = self.name.partition(" ")
        rest = {"update": (), "insert": (self.k, which), "delete": (self.k, self.p, which)}[verb]
        return getattr(library, f"qr_{verb}")(q, r, *operands, *rest, **options)

    def factorises_afresh(self, q, r, *operands, **options):
        """Whether jaxheap multiplies the factors out and calls `qr`, as it does at a high rank.

        That sees only the product, which 2Q and R/2 have too. Rotating 2Q gives another result.
        New rows and deleted columns never read the Q of a tall matrix, so its triangle is asked.
        """
        if self.name in ("insert row", "delete col") and len(q) > (n := r.shape[1]):
            return self._replace(k=0).factorises_afresh(
                np.eye(n, dtype=q.dtype), r[:n], *operands, **options
            )
        usual, scaled = (self.factors(q * x, r / x, *operands, **options) for x in (1, 2))
        return all(map(np.array_equal, usual, scaled))

    def by_scipy(self, q, r, *operands):
        """SciPy's factors, with the phases of diag(R) moved into Q."""
        q, r = self.factors(q, r, *operands, library=scipy.linalg)
        phases = np.ones(len(r), r.dtype)
        phases[: min(r.shape)] = np.sign(np.diagonal(r))
        return q * phases, r * phases.conj()[:, None]

    def matrix(self, a, *operands):
        xp = np if isinstance(a, np.ndarray) else jnp
        if self.name == "update":
            return a + operands[0] @ operands[1].conj().mT
        axis = -2 if "row" in self.name else -1
        k = self.k + a.shape[axis] * (self.k < 0)
        before, _, after = xp.split(a, [k, k if operands else k + self.p], axis)
        return xp.concatenate([before, *operands, after], axis)


def littered(r):
    return np.where(np.tri(*r.shape[-2:], -1, bool), np.nan, r)
