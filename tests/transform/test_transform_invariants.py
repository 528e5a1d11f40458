"""A transform is the complete QR of one column. Its invariant losses get the right derivative."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    PATHS,
    SLOPE_TOLERANCE,
    assert_close,
    cases,
    dagger,
    gaussian,
    reference,
    slope,
)
from support.families import family_batch
from support.invariants import PositiveQ, Rejector, assert_at_full_rank, differentiate, direction

import jaxheap as jh


def by_heap_matrix(x, **options):
    h = jh.heap_matrix(x[:, 0], kind=options["kind"], path=options["path"])
    heap = h[:1] @ x
    return [dagger(h[:1]) * heap / jnp.where(heap == 0, 1, jnp.abs(heap)), dagger(h[1:]) @ h[1:]]


def by_heap_transform(x, **options):
    """One call heaps the generator itself, and a second one undoes part of a first."""
    identity = jnp.eye(len(x), dtype=x.dtype)
    y = jh.heap_transform(x[:, 0], identity, **options)
    rest = jh.heap_transform(x[:, 0], y.at[:, 0].set(0), inverse=True, **options)
    heap = jh.heap_transform(x[:, 0], x[:, 0], **options)[0]
    return [y[:, :1].conj() * heap / jnp.where(heap == 0, 1, jnp.abs(heap)), rest.T]


@pytest.mark.parametrize(
    ("function", "method", "dtype", "kind", "path"),
    cases(
        [
            (by_heap_matrix, "native", np.float32, "M", "weak"),
            (by_heap_matrix, "native", np.complex128, "G", "tree"),
            (by_heap_transform, "native", np.complex64, "M", "strong"),
            (by_heap_transform, "analytic", np.float64, "T", "weak"),
        ],
        itertools.product(
            [by_heap_matrix, by_heap_transform], ["native", "scan"], DTYPES, "TMG", PATHS
        ),
    ),
)
def test_heap_transform(function, method, dtype, kind, path):
    names, a = family_batch(12, 4, dtype)
    names, x = names.repeat(4), a.mT.reshape(-1, 12, 1)
    weights, dx = [gaussian((len(x), 12, n), dtype, 2) for n in (1, 12)], direction(x)
    found = differentiate(
        lambda x: function(x, kind=kind, path=path, method=method), x, dx, weights
    )
    for form, w, derivatives in zip((PositiveQ, Rejector), weights, found, strict=True):
        one_call = function is by_heap_matrix and form is Rejector
        assert_at_full_rank(names, form, x, dx, w, derivatives, cancels=not one_call)


@pytest.mark.parametrize(
    ("x", "kind", "path"),
    [
        ([1.0, 2, 3, 4, 5, 6, 0], "M", "tree"),
        ([1.0, 2, 3, 4, 5, 6, 7, 8, 9, 1, 0], "G", "tree"),
        ([1e-9 + 1e-9j, 1 + 2j, 3 - 1j], "T", "weak"),
    ],
)
def test_a_small_entry_of_a_smooth_rotation_keeps_its_derivative(x, kind, path):
    x = np.array(x)
    dx = gaussian(x.shape, x.dtype)
    dx[0] = dx[0].imag * 1j if kind == "T" else dx[0]  # T jumps where Re x[0] crosses zero.
    function = jax.jit(lambda x: jh.heap_matrix(x, kind=kind, path=path))
    expected = slope(lambda x: reference.heap_matrix(x, kind, path), x, dx)
    assert_close(jax.jvp(function, (x,), (dx,))[1], expected, SLOPE_TOLERANCE)


@pytest.mark.parametrize(
    ("method", "path"),
    cases(
        [("analytic", "weak"), ("scan", "strong")],
        itertools.product(["native", "scan"], PATHS),
    ),
)
def test_kind_t_is_smooth_in_a_tiny_complex_pivot(method, path):
    """T has no phase of its pivot in it, so its derivative loses nothing as the pivot shrinks."""
    x = np.array([1e-14 + 2e-14j, 1 + 2j, 3 - 1j])
    dx = gaussian(x.shape, x.dtype)
    dx[0] = dx[0].imag * 1j  # T jumps where Re x[0] crosses zero.
    identity = np.eye(3, dtype=x.dtype)
    function = jax.jit(
        lambda x: jh.heap_transform(x, identity, kind="T", path=path, method=method).T
    )
    expected = slope(lambda x: reference.heap_matrix(x, "T", path), x, dx)
    assert_close(jax.jvp(function, (x,), (dx,))[1], expected, SLOPE_TOLERANCE)
