"""A request for a QR, and its plain evaluation by one stage after another."""

from dataclasses import dataclass

from jax import Array

from ..._core.matrices import identity_like, pad_rows
from ..._heap.stages import Stages


@dataclass(frozen=True)
class Plan:
    """A checked request for a QR. `kinds` is as in `Stages`; `method` is one that `path` allows."""

    mode: str
    kinds: str
    path: str
    method: str

    @classmethod
    def positive(cls, a: Array, mode: str, method: str) -> "Plan":
        """The default kind and path, for this matrix."""
        return cls(mode, "M" * min(a.shape), "weak", method)


def factor_shapes(a: tuple[int, int], *, mode: str, **_: str) -> list[tuple[int, int]]:
    m, n = a
    k = m if mode == "complete" else min(m, n)
    return [(k, n)] if mode == "r" else [(m, k), (k, n)]


def by_stages(a: Array, stages: Stages, mode: str) -> list[Array]:
    r, generators = stages.factor(a)
    if mode == "r":
        return [r]
    if mode == "complete":
        r = pad_rows(r, len(a))
    return [stages.apply_q(generators, identity_like(a, len(a), len(r))), r]
