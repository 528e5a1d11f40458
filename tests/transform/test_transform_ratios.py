"""LAPACK's test ratios, on generators chosen to hurt. Compiled as users compile."""

import itertools
from functools import partial

import numpy as np
import pytest
from support import (
    DTYPES,
    PATHS,
    ROUTES,
    SIZES,
    assert_trusted,
    cases,
    covering,
    dagger,
    gaussian,
    hard_matrices,
    optimised,
    route_options,
)

import jaxheap as jh


@pytest.mark.parametrize(
    ("route", "dtype", "n", "kind"),
    cases(
        [
            ("strong-scan", np.float64, 10, "T"),
            ("tree-scan", np.float32, 5, "M"),
            ("weak-analytic", np.float32, 50, "M"),
            ("weak-analytic", np.complex128, 3, "T"),
            ("weak-native", np.complex64, 10, "G"),
            ("weak-native", np.float64, 50, "M"),
        ],
        [("weak-scan", np.complex64, 50, "G"), *covering(ROUTES, DTYPES, SIZES[2:], "TMG")],
    ),
)
def test_transform_ratios(route, dtype, n, kind):
    """H is unitary, heaps its generator, and keeps the digits of a signal of any scale."""
    names, a = hard_matrices(n, 2, dtype)
    signals = np.concatenate([a, np.broadcast_to(np.eye(n, dtype=dtype), (len(a), n, n))], axis=2)
    transform = optimised(partial(jh.heap_transform, kind=kind, **route_options(route)))
    result = np.asarray(transform(a[:, None, :, 0], signals.mT)).mT.copy()
    result[:, 1:, 0] = 0
    assert_trusted(names, a, dagger(result[..., 2:]), result[..., :2])


@pytest.mark.parametrize(
    ("path", "dtype"), cases([("weak", np.float32)], itertools.product(PATHS, DTYPES[:2]))
)
def test_angle_ratios(path, dtype):
    names, a = hard_matrices(10, 2, dtype)
    angles = optimised(partial(jh.heap_angles, path=path))(a[..., 0])[:, None]
    signals = np.concatenate([a, np.broadcast_to(np.eye(10, dtype=dtype), (len(a), 10, 10))], 2)
    result = np.asarray(
        optimised(partial(jh.angle_transform, path=path))(angles, signals.mT)
    ).mT.copy()
    result[:, 1:, 0] = 0
    assert_trusted(names, a, result[..., 2:].mT, result[..., :2])


@pytest.mark.parametrize("dtype", DTYPES)
def test_rotations_across_the_exponent_range(dtype):
    info = np.finfo(dtype)
    sizes = [0, *np.geomspace(float(info.tiny) * 4, float(info.max) / 4, 40)]
    a = np.array(list(itertools.product(sizes, sizes)))[..., None]
    a = (a * np.sign(gaussian(a.shape, dtype))).astype(dtype)
    h = np.asarray(optimised(partial(jh.rotation, kind="G"))(a[:, 0, 0], a[:, 1, 0]))
    assert_trusted(np.arange(len(a)), a, dagger(h), np.triu(h @ a))
