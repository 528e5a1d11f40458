"""How the stages move what A = QR leaves open: the phases of diag(R), and the extra columns Q₂.

In pure JAX both are read from the derivative of the stages as they take [A | I] to [R | Qᴴ].
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arithmetic import dagger, equilibration, matmul_by_parts, times
from ..._core.kernel import Kernel
from ..._core.matrices import diagonal_of
from ..._heap.stages import Stages
from .basis import Cotangent, checked_tangent

Shape = tuple[int, int]


def _stages_fallback(
    a: Array, still: Array, *given: Array, method: str, rule: str, complete: bool, **options: str
) -> Sequence[Array]:
    stages, (m, k), scale = Stages.for_method(method, **options), a.shape, equilibration(a)

    def prepare(a: Array) -> Array:
        leading = jnp.where(still != 0, jnp.eye(m, k, dtype=a.dtype), times(a, scale))
        return jnp.hstack([leading, jnp.eye(m, dtype=a.dtype)]) if complete else leading

    def read(result: Array, tangent: Array) -> list[Array]:
        # `a` may be the top of a matrix of full rank, and lack it. A zero's phase is held still.
        heaps = diagonal_of(result[:k])
        dphases = jnp.where(heaps == 0, 0, diagonal_of(tangent[:k])) / jnp.where(
            heaps == 0, 1, heaps
        )
        dphases = dphases.imag[None].astype(a.dtype)
        return [dphases, dagger(tangent[k:, k:])] if complete else [dphases]

    if rule == "pushforward":
        return read(*jax.jvp(lambda a: stages.triangularize(prepare(a))[0], (a,), given))
    prepared, unprepare = jax.vjp(prepare, a)
    result, generators = stages.triangularize(prepared)
    (cotangent,) = jax.vjp(lambda tangent: read(result, tangent), result)[1](list(given))
    return unprepare(stages.pullback(result, generators, cotangent, jnp.zeros_like(generators)))


def _stages_shapes(a: Shape, *_: Shape, rule: str, complete: bool, **__: Any) -> list[Shape]:
    m, k = a
    return [a] if rule == "pullback" else [(1, k), (m, m - k)][: 1 + complete]


# For an A that is not wide, the pushforward takes (A, still, dA) to the phases' tangents, a row,
# and if `complete` to the tangent of Q₂ as well. All are zero unless the 1×1 `still` is. The
# pullback takes (A, still, their cotangents) to Ā, in memory proportional to those.
through_stages = Kernel("qr_gauge", _stages_fallback, _stages_shapes)


def _complement_fallback(
    q: Array, *given: Array, method: str, rule: str, k: int, mended: int
) -> list[Array]:
    q1, q2 = q[:, :k], q[:, k:]
    if rule == "pushforward":
        dq1, s = given[0], checked_tangent(q2, given[1], given[0], mended)
        overlap = matmul_by_parts(dagger(q1), s) + matmul_by_parts(dagger(dq1), q2)
        return [jnp.hstack([dq1, s - matmul_by_parts(q1, overlap)])]
    q1_bar, q2_bar = given[0][:, :k], given[0][:, k:]
    overlap = matmul_by_parts(q1.T, q2_bar)
    s_bar = q2_bar - matmul_by_parts(jnp.conj(q1), overlap)
    sizes = jnp.stack(Cotangent.of_columns(q2, s_bar))[None].astype(q.dtype)
    return [q1_bar - jnp.conj(matmul_by_parts(q2, overlap.T)), s_bar, sizes]


def _complement_shapes(q: Shape, *_: Shape, rule: str, k: int, mended: int) -> list[Shape]:
    return [q] if rule == "pushforward" else [(q[0], k), (q[0], q[0] - k), (1, 2)]


# The pushforward takes (Q, dQ₁, S) to dQ = [dQ₁, S − Q₁(Q₁ᴴS + dQ₁ᴴQ₂)]: Q₂ rotates within its own
# span as S does, if that passes `checked_tangent`, and stays orthogonal to Q₁. The pullback takes
# (Q, Q̄) to Q̄₁, S̄, and the `Cotangent` of S̄ as a row.
complement = Kernel("qr_complement", _complement_fallback, _complement_shapes)
