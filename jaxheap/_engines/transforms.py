"""Signals through a heap transform, the angles of one, and their derivatives, by any method."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._base.arithmetic import balancer, flushed, over, times
from .._heap.analytic import analytic_transform
from .._heap.paths import gather
from .._heap.rotations import KINDS, basic_angle
from .._heap.scan import HeapTransform, scan_transform
from .angles import AngleStages
from .native import Kernel

Shape = tuple[int, int]


def _of_generator(x: Array, kind: str, path: str, method: str) -> HeapTransform:
    if path == "weak" and method != "scan":
        return analytic_transform(x, kind)
    return scan_transform(x, kind, path, len(x))


def _plain(x: Array, z: Array, *, inverse: bool, **options: str) -> Array:
    h = _of_generator(times(x, balancer(x)), **options)
    return h.undo(z) if inverse else h.apply(z)


def _differentiable(x: Array, z: Array, *, inverse: bool, **options: str) -> Array:
    """`_plain`, with the derivative that the heap truly has.

    The rotation of a zero pair has no derivative and is held still, so it lets dx leak past the
    heap. An infinitesimal rotation gathers that leak.
    """
    x = flushed(times(x, balancer(x)))
    h = _of_generator(x, **options)
    leak = h.apply(x[:, None])[1:] / jnp.where(h.heap == 0, 1, h.heap)
    leak = jnp.where((x[1:, None] == 0) & (h.heap != 0), leak - stop_gradient(leak), 0)

    def gather_leak(z: Array, leak: Array) -> Array:
        heap = z[:1] + (jnp.conj(leak) * z[1:]).sum(axis=0, keepdims=True)
        return jnp.concatenate([heap, z[1:] - leak * z[:1]])

    return h.undo(gather_leak(z, -leak)) if inverse else gather_leak(h.apply(z), leak)


def _transform_twin(
    *operands: Array, method: str, rule: str, source: str, path: str, stages: int, inverse: bool
) -> list[Array]:
    parameters, z, *given = operands[0][0], *(x.T for x in operands[1:])
    run: Any
    if source in KINDS:
        function = _plain if rule == "value" else _differentiable
        run = partial(function, kind=source, path=path, method=method)
    else:
        angle_stages = AngleStages(len(z), stages, path, phased=source == "phased")
        run = angle_stages.apply
    forward = partial(run, inverse=inverse)

    if rule == "value":
        scale = balancer(z)
        return [over(forward(parameters, times(z, scale)), scale).T]
    if rule == "pushforward":
        return [jax.jvp(forward, (parameters, z), (given[1][:, 0], given[0]))[1].T]
    if source in KINDS:
        signal = run(parameters, z, inverse=not inverse)
        parameters_bar, z_bar = jax.vjp(forward, parameters, signal)[1](*given)
    else:
        parameters_bar, z_bar = angle_stages.pullback(parameters, z, *given, inverse=inverse)
    return [z_bar.T, parameters_bar[None]]


def _transform_shapes(parameters: Shape, z: Shape, *_: Shape, rule: str, **__: Any) -> list[Shape]:
    return [z, parameters] if rule == "pullback" else [z]


# The parameters are one row, and so is each signal. `source` is the kind, if they are a generator,
# or else "angles" or "phased": see `AngleStages`. By `rule`, the operands and results are
#     value:        (parameters, z) → y
#     pushforward:  (parameters, z, dz, dparameters) → dy
#     pullback:     (parameters, y, ȳ) → (z̄, the parameters' cotangent)
transform = Kernel("transform", _transform_twin, _transform_shapes)


def _angles_twin(x: Array, *given: Array, method: str, rule: str, path: str) -> Sequence[Array]:
    def of(x: Array) -> Array:
        balanced = flushed(x[0] * balancer(x[0]))
        return gather(path, lambda p, q, _: basic_angle(p, q), balanced, None)[1][None]

    if rule == "pullback":
        return jax.vjp(of, x)[1](*given)
    return [of(x) if rule == "value" else jax.jvp(of, (x,), given)[1]]


# On rows, and by `rule`: x → angles, (x, dx) → their tangent, or (x, their cotangent) → x̄.
angles = Kernel(
    "angles", _angles_twin, lambda x, *_, rule, path: [x if rule == "pullback" else (1, x[1] - 1)]
)
