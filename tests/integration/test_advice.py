"""The warning that names method="householder"."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from support import abstract, assert_close, cases, eps, gaussian, lowered, needs_native, well_posed

import jaxheap as jh
from jaxheap._ops import advice

LARGE, SMALL = abstract(300, 256), abstract(30, 25)


def fit(a, **options):
    return jh.lstsq(a, a[..., :1], **options)


@pytest.fixture
def told():
    """The messages that name the method, as in a new process."""
    advice._warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: [str(x.message) for x in caught if "method='householder'" in str(x.message)]


@pytest.mark.parametrize(
    ("name", "platform", "problem"),
    cases(
        [("qr", "cuda", "thousands of")],
        [("qr", "cpu", "behind LAPACK"), ("ql", "tpu", "thousands"), ("fit", "cuda", "thousands")],
    ),
)
def test_it_is_given_once(told, name, platform, problem):
    for _ in range(2):
        lowered(partial(getattr(jh, name, fit)), LARGE, platforms=[platform])
    (message,) = told()
    assert problem in message


CALLS = {
    "a small matrix": (fit, SMALL),
    "a long batch": (fit, abstract(100, 300, 256)),
    "a named method": (partial(fit, method="analytic"), LARGE),
    "pivoting": (partial(fit, pivoting=True), LARGE),
    "another kind": (partial(jh.qr, kind="G"), LARGE),
    "another path": (partial(jh.qr, path="tree"), LARGE),
    "factorize": (lambda a: jh.factorize(a).r, LARGE),
    "r_update": (lambda a: jh.r_update(a[:256], a), abstract(3000, 256)),
}


@pytest.mark.parametrize("name", cases([("a long batch",)], [(name,) for name in CALLS]))
def test_it_is_not_given_where_the_method_would_not_help(told, name):
    lowered(*CALLS[name], platforms=["cuda"])
    assert told() == []


@needs_native
def test_the_kernel_needs_none_and_derivatives_pass_through_it(told):
    a, b = well_posed(2, (128, 128), np.float64), gaussian((2, 128, 1))
    gradient = jax.jit(jax.grad(lambda a: jh.solve(a, b).sum()))(a)
    expected = -np.linalg.solve(a.mT, np.ones_like(b)) @ np.linalg.solve(a, b).mT
    assert_close(gradient, expected, 100 * eps(a.dtype))
    assert told() == []
