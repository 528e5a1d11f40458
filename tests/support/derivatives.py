"""Derivatives by finite differences, and by JAX in both modes."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from .assertions import assert_close
from .compilation import quick
from .matrices import gaussian
from .precision import eps


def slope(function, point, direction):
    """A directional derivative by central differences of order 4, good to `SLOPE_TOLERANCE`."""
    h = eps(np.float64) ** 0.25
    values = [function(point + step * h * direction) for step in (-2, -1, 1, 2)]
    return jax.tree.map(lambda a, b, c, d: (a - 8 * b + 8 * c - d) / (12 * h), *values)


SLOPE_TOLERANCE = eps(np.float64) ** 0.5


def pairing(x, y):
    """Re Σ xy over two pytrees: how JAX pairs a cotangent with a tangent."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return sum((u * v).sum().real for u, v in pairs)


def numerical_gradient(loss, point):
    """What `jax.grad` should return for a real loss."""
    gradient = np.zeros_like(point)
    for index in np.ndindex(point.shape):
        for unit in (1, 1j) if np.iscomplexobj(point) else (1,):
            direction = np.zeros_like(point)
            direction[index] = unit
            gradient[index] += np.conj(unit) * slope(loss, point, direction)
    return gradient


def with_gradient(function):
    """The function's value, and its pullback of a cotangent that differs in every entry."""

    def both(*arguments):
        value, pullback = jax.vjp(function, *arguments)
        return value, pullback(jax.tree.map(jnp.cos, value))

    return both


def both_modes(function, direction, cotangent):
    def run(*point):
        gradient = jax.grad(lambda point: pairing(function(*point), cotangent))(point)
        return jax.jvp(function, point, direction)[1], gradient

    return run


def gaussian_like(tree, seed):
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten([gaussian(x.shape, x.dtype, seed + i) for i, x in enumerate(leaves)])


def tangent_and_cotangent(function, *point):
    """A tangent and a cotangent, for fixed random directions."""
    cotangent = gaussian_like(jax.eval_shape(function, *point), 20)

    def run(point, tangents):
        return jax.jvp(function, point, tangents)[1], jax.vjp(function, *point)[1](cotangent)

    return quick(run)(point, gaussian_like(point, 10))


def assert_derivatives(function, oracle, *point, tolerance=SLOPE_TOLERANCE):
    """Forward mode against differences of `oracle`, and reverse mode against forward mode."""
    (tangent, bars), directions = tangent_and_cotangent(function, *point), gaussian_like(point, 10)
    moved = lambda t: oracle(*(x + t * dx for x, dx in zip(point, directions, strict=True)))  # noqa: E731
    assert_close(tangent, slope(moved, np.float64(0), np.float64(1)), tolerance)
    cotangent = gaussian_like(tangent, 20)
    size = pairing(*jax.tree.map(np.abs, (cotangent, tangent)))
    assert abs(pairing(bars, directions) - pairing(cotangent, tangent)) <= tolerance * size


def cubes(factors):
    return sum((x**3).real.sum() for x in jax.tree.leaves(factors))


def hessian_along(function, a, outer, inner):
    """The Hessian of `cubes` of a function in two random directions, by "jacfwd" or "jacrev"."""
    directions = gaussian((*a.shape, 2), a.dtype, 1)

    def loss(t):
        return cubes(function(a + directions @ t.astype(a.dtype)))

    return quick(getattr(jax, outer)(getattr(jax, inner)(loss)))(np.zeros(2))
