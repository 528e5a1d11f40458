"""lq and rq against SciPy's RQ, which with the rows and columns reversed is an LQ."""

import itertools
import pickle
import re

import jax
import numpy as np
import pytest
import scipy.linalg
from qr import test_qr_invariants as invariants
from support import (
    DTYPES,
    assert_close,
    assert_derivatives,
    assert_triangle,
    assert_trusted,
    cases,
    covering,
    dagger,
    double,
    eps,
    gaussian,
    needs_native,
    purely,
)
from support.conditioning import assert_below, column_lengths, scaled_condition
from support.families import family_batch

import jaxheap as jh

F32, F64, C64, C128 = DTYPES
SHAPES = (5, 20), (12, 12), (11, 6)


def flip(x):
    return x[..., ::-1, ::-1]


def scipy_rq(a):
    """Reduced, with the signs of R's last diagonal moved into Q."""
    pairs = [scipy.linalg.rq(x, mode="economic") for x in double(a)]
    r, q = map(np.array, zip(*pairs, strict=True))
    signs = np.where(np.diagonal(flip(r), 0, 1, 2).real < 0, -1, 1)[:, ::-1]
    return r * signs[:, None], q * signs[..., None]


def as_rq(name, a, mode):
    if name == "rq":
        return jh.rq(a, mode)
    return jax.tree.map(flip, jh.lq(flip(a), "l" if mode == "r" else mode))


@pytest.mark.parametrize(
    ("name", "mode", "dtype", "shape", "pure"),
    cases(
        [("lq", "complete", C64, (5, 20), False), ("rq", "reduced", F64, (11, 6), False)],
        covering(["lq", "rq"], ["reduced", "complete"], DTYPES, SHAPES, [False, True], strength=3),
    ),
)
def test_the_families(name, mode, dtype, shape, pure):
    names, a = family_batch(*shape[::-1], dtype)
    a, k = flip(dagger(a)), min(shape)
    both = lambda a: (as_rq(name, a, mode), as_rq(name, a, "r"))  # noqa: E731
    (r, q), alone = jax.device_get(purely(both, a) if pure else both(a))
    assert_trusted(names, *(flip(dagger(x)) for x in (a, q, r)))
    assert_triangle(flip(dagger(r)))
    limits = 30 * eps(dtype) * scaled_condition(flip(dagger(a))[..., :k])
    clear, (expected_r, expected_q), lengths = limits < 0.01, scipy_rq(a), column_lengths(a.mT).mT
    assert clear.sum() > len(a) / 4
    for error in (
        q[:, -k:] - expected_q,
        *((x[..., -k:] - expected_r) / lengths for x in (r, alone)),
    ):
        assert_below(names[clear], np.abs(error).max((1, 2))[clear], limits[clear])


# A group, and one matrix that is small, narrow, in panels, or in blocks of columns.
LAYOUTS = (19, 3, 5), (1, 9), (9, 1), (13, 14), (7, 333), (70, 45), (5, 9001), (32, 2301)


@pytest.mark.parametrize(
    ("name", "dtype"), cases([("rq", C64)], itertools.product(["lq", "rq"], DTYPES))
)
def test_each_layout_of_the_kernel(name, dtype):
    arrays = [gaussian(shape, dtype) for shape in LAYOUTS]
    found = jax.jit(lambda arrays: [as_rq(name, a, "reduced") for a in arrays])(arrays)
    for a, factors in zip(arrays, found, strict=True):
        expected = scipy_rq(a.reshape(-1, *a.shape[-2:]))
        for x, y in zip(factors, expected, strict=True):
            assert_close(x, y.reshape(x.shape), 200 * eps(dtype))


@needs_native
@pytest.mark.parametrize("function", [jh.lq, jh.rq])
def test_the_kernel_needs_no_other_operation(function):
    program = jax.jit(function).lower(gaussian((7, 3, 5))).compile().as_text()
    assert "jaxheap_lq" in program
    assert not re.search(r" (transpose|reverse|copy|fusion)\(", program)


@pytest.mark.parametrize(
    ("name", "dtype", "shape"),
    cases([("rq", C128, (3, 5))], itertools.product(["lq", "rq"], [F64, C128], [(3, 5), (5, 3)])),
)
def test_derivatives_follow_scipy(name, dtype, shape):
    assert_derivatives(
        lambda a: tuple(as_rq(name, a, "reduced")), scipy_rq, gaussian((2, *shape), dtype)
    )


@pytest.mark.parametrize(
    ("name", "dtype"), cases([("lq", F32)], itertools.product(["lq", "rq"], DTYPES))
)
def test_invariant_losses_on_the_families(name, dtype):
    def function(a):
        r, q = (flip(dagger(x)) for x in as_rq(name, flip(dagger(a)), "complete"))
        return [dagger(r) @ r, q[:, :5], q[:, 5:] @ dagger(q[:, 5:])]

    invariants.check(function, (20, 5), dtype, draws=1)


def test_the_results_are_named_and_can_be_stored():
    pytest.importorskip("flatbuffers")
    a = gaussian((2, 3))
    exported = jax.export.export(jax.jit(lambda a: (jh.lq(a), jh.rq(a))))(a)
    lq, rq = pickle.loads(pickle.dumps(jax.export.deserialize(exported.serialize()).call(a)))
    assert (type(lq), type(rq)) == (jh.LQResult, jh.RQResult)
    assert_close((lq.L @ lq.Q, rq.R @ rq.Q), (a, a), 30 * eps(F64))
