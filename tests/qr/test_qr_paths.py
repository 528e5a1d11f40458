"""The kernel's QR on every path, in both layouts, against the definition and the scan."""

import itertools

import jax
import numpy as np
import pytest
from support import (
    COMPLEX,
    DTYPES,
    KINDS,
    MODES,
    PATHS,
    REAL,
    SLOPE_TOLERANCE,
    alone_and_together,
    assert_close,
    assert_trusted,
    both_modes,
    cases,
    covering,
    dagger,
    double,
    eps,
    gaussian,
    hard_matrices,
    needs_native,
    pairing,
    quick,
    reference,
    slope,
    stacked,
)

import jaxheap as jh

pytestmark = needs_native


def letters(kind, m, n):
    return ("GTMTTGM" * n)[: min(m - 1, n)] if kind == "mixed" else kind


def with_tolerance(oracle, a, *, batched=False):
    """The oracle's results on a batch, and the error that a backward stable QR may have in them.

    The condition number is no guide. Under the complex kinds M and G a rotation takes its phase
    from one entry, however small, and hands it on to later stages. So measure how far the results
    move if each entry of a changes by a relative ε. The kernel and the oracle may each err by
    √max(m, n) times that.
    """
    size = 2.0**20  # to stand clear of rounding
    nearby = a * (1 + size * eps(a.dtype) * gaussian(a.shape, a.dtype, seed=9))
    expected, moved = (oracle(x) if batched else stacked([*map(oracle, x)]) for x in (a, nearby))
    pairs = zip(jax.tree.leaves(moved), jax.tree.leaves(expected), strict=True)
    sensitivity = max(np.abs(x - y).max() / (np.abs(y).max() or 1) for x, y in pairs) / size
    return expected, 2 * max(a.shape[1:]) ** 0.5 * (sensitivity + eps(a.dtype))


def with_zeros(m, n, dtype):
    """Matrices whose zero pivots, zero pairs and lost rank are exact in any arithmetic."""
    a, (rows, columns) = gaussian((m, n), dtype), np.indices((m, n))
    masks = [rows < 0, rows == columns, rows + columns == m - 1, rows <= columns, columns != 0]
    masks += [columns != 1, columns % 2 == 0, rows == 1, (rows > 1) | (columns > 0), rows < 2]
    masks += [(rows < m - 2) | (columns > 0), (rows == m - 1) | (columns > 0)]
    return np.where(masks, a, 0)


@pytest.mark.parametrize(
    ("path", "kind", "mode", "shape", "dtype"),
    cases(
        covering(
            PATHS[1:], KINDS, MODES, [(1, 3), (5, 5), (7, 4), (4, 6), (41, 37)], [REAL, COMPLEX]
        ),
        itertools.product(PATHS[1:], KINDS, MODES, [(2, 1), (6, 6), (35, 70)], [REAL, COMPLEX]),
    ),
)
def test_factors_are_those_of_the_path_also_without_full_rank(path, kind, mode, shape, dtype):
    kind = letters(kind, *shape)
    a = gaussian((3, *shape), dtype)
    # Noise decides the phase of a pivot that cancels, which larger patterns of zeros would have.
    a = np.concatenate([a, with_zeros(*shape, dtype)]) if max(shape) < 8 else a
    expected, tolerance = with_tolerance(lambda x: reference.qr(x, mode, kind, path), a)
    for actual in alone_and_together(lambda a: jh.qr(a, mode, kind=kind, path=path), a):
        assert_close(actual, expected, tolerance)


@pytest.mark.parametrize(
    ("path", "kind", "n", "dtype"),
    cases(covering(PATHS[1:], ["T", "G", "mixed"], [1, 2, 6, 13], [REAL, COMPLEX])),
)
def test_tall_matrices_take_their_phases_from_few_rows(path, kind, n, dtype):
    m, kind = 523, letters(kind, 523, n)
    a = gaussian((5, m, n), dtype)
    a[1, 0, 0], a[2, :, n // 2], a[3, n:], a[4, :n] = 0, 0, 0, np.eye(n)
    expected, tolerance = with_tolerance(lambda x: reference_by_rows(x, kind, path), a)
    assert_close(jh.qr(a, kind=kind, path=path), expected, tolerance)


@pytest.mark.parametrize(
    ("path", "kind", "shape", "dtype"),
    cases(
        [
            *covering(PATHS[1:], KINDS[1:], [(97, 97), (96, 109)], [REAL, COMPLEX]),
            ("strong", "M", (263, 96), COMPLEX),
            ("tree", "G", (263, 96), REAL),
        ],
        covering(PATHS[1:], KINDS[1:], [(97, 97), (263, 96), (96, 109)], [REAL, COMPLEX]),
    ),
)
def test_large_matrices_keep_the_phases_of_their_path(path, kind, shape, dtype):
    """The strong path finds them from weak stages, and the tree takes two levels at a time."""
    kind, a = letters(kind, *shape), gaussian((4, *shape), dtype)
    # Zeros in generators, a zero pivot at the bottom, and lost rank.
    a[1, 3:40:3, :5], a[2, -1, 0], a[3, :, 7] = 0, 0, 0
    expected, tolerance = with_tolerance(lambda x: reference_by_rows(x, kind, path), a)
    assert_close(jh.qr(a, kind=kind, path=path), expected, tolerance)


@pytest.mark.parametrize(("kind", "dtype"), cases(covering(KINDS[1:], [REAL, COMPLEX])))
def test_a_large_complete_q_on_the_strong_path_has_that_paths_extra_columns(kind, dtype):
    m, n = 109, 96
    kind, a = letters(kind, m, n), gaussian((4, m, n), dtype)
    a[1, 3:40:3, :5], a[2, -1, 0], a[3, :, 7] = 0, 0, 0
    expected, tolerance = with_tolerance(lambda x: reference_by_rows(x, kind, "strong", True), a)
    assert_close(jh.qr(a, "complete", kind=kind, path="strong"), expected, tolerance)


def reference_by_rows(a, kind, path, complete=False):
    """`reference.qr` without an m × m matrix for each step."""
    (m, n), r, steps = a.shape, a.copy(), []
    for k, letter in enumerate((kind * n)[: min(m - 1, n)]):
        for pair in k + np.array(reference.pairs(m - k, path)):
            steps.append((pair, reference.rotation(*r[pair, k], letter)))
            r[pair] = steps[-1][1] @ r[pair]
    q = np.eye(m, m if complete else min(m, n), dtype=a.dtype)
    for pair, step in steps[::-1]:
        q[pair] = dagger(step) @ q[pair]
    return q, np.triu(r[: q.shape[1]])


@pytest.mark.parametrize("path", PATHS[1:])
def test_a_zero_column_among_many_gives_the_paths_own_factors(path):
    a = gaussian((3, 70, 40))
    a[1, :, 17] = 0
    expected, tolerance = with_tolerance(lambda x: reference.qr(x, path=path), a)
    assert np.abs(expected[0][1] - reference.qr(a[1])[0]).max() > 0.1
    assert_close(jh.qr(a, path=path), expected, tolerance)


@pytest.mark.parametrize(
    ("path", "dtype", "shape", "mode"),
    cases(covering(PATHS[1:], DTYPES, [(3, 5), (10, 10), (50, 37)], MODES[:2])),
)
def test_hard_matrices(path, dtype, shape, mode):
    names, a = hard_matrices(*shape, dtype)
    kind = letters("mixed", *shape) if mode == "complete" else "positive"
    for q, r in alone_and_together(lambda a: jh.qr(a, mode, kind=kind, path=path), a):
        assert_trusted(names, a, q, r)
        assert not np.tril(r, -1).any()


@pytest.mark.parametrize(
    ("path", "kind", "mode", "shape", "dtype"),
    cases(
        [
            ("weak", "G", "r", (5, 4), COMPLEX),
        ],
        [
            ("weak", "M", "reduced", (4, 4), COMPLEX),
            ("strong", "mixed", "complete", (61, 21), COMPLEX),
            *covering(
                PATHS, KINDS, MODES, [(1, 2), (4, 4), (6, 3), (3, 5), (75, 37)], [REAL, COMPLEX]
            ),
        ],
    ),
)
def test_gauge_matches_the_scan(path, kind, mode, shape, dtype):
    """Also at zero pivots, zero pairs and singular matrices, where conventions decide."""
    a = gaussian((4, *shape), dtype)
    a = np.concatenate([a, with_zeros(*shape, dtype)]) if max(shape) < 8 else a
    kind = letters(kind, *shape)
    results = jax.tree.leaves(reference.qr(a[0], mode, kind, path))
    cotangent = [gaussian(x.shape, dtype, 2) for x in results]

    def derivatives(method):
        def function(a):
            return jh.qr(a, mode, kind=kind, path=path, method=method)

        return both_modes(function, (gaussian(shape, dtype, 1),), cotangent)

    expected, tolerance = with_tolerance(quick(jax.vmap(derivatives("scan"))), a, batched=True)
    for actual in alone_and_together(derivatives("native"), a):
        assert_close(actual, expected, tolerance)


@pytest.mark.parametrize(
    ("kind", "mode", "shape", "dtype"),
    cases(
        [("positive", "complete", (45, 20), COMPLEX), ("G", "reduced", (45, 45), COMPLEX)],
        [("T", "complete", (45, 20), dtype) for dtype in (REAL, COMPLEX)],
    ),
)
def test_closed_forms_of_the_gauge_match_finite_differences(kind, mode, shape, dtype):
    """The second matrix has a zero pivot, so it goes through the stages. Its tangent keeps that."""
    a, da = gaussian((2, *shape), dtype), gaussian((2, *shape), dtype, 1)
    a[1, 0], da[1, 0] = 0, 0
    a[1, 0, -1] = shape[0] == shape[1]
    cotangent = tuple(gaussian(x.shape, dtype, 2) for x in reference.qr(a[0], mode))

    def run(a, da):
        return both_modes(lambda a: tuple(jh.qr(a, mode, kind=kind)), (da,), cotangent)(a)

    expected = [
        slope(lambda a: reference.qr(a, mode, kind), x, dx / 30)
        for x, dx in zip(a, da, strict=True)
    ]
    for tangents, (gradients,) in alone_and_together(run, a, da / 30):
        assert_close(tangents, stacked(expected), SLOPE_TOLERANCE)
        pairings = np.array([pairing(tangent, cotangent) for tangent in expected])
        assert_close((gradients * da / 30).sum(axis=(1, 2)).real, pairings, SLOPE_TOLERANCE)


def test_one_extra_real_column_is_orthogonal_to_its_tangent():
    """A unit vector is orthogonal to its tangent. The stages of the tree path would miss that
    by thousands of ε."""
    a, da = (gaussian((40, 70, 69), np.float32, seed) for seed in (0, 1))
    q, dq = jax.jvp(lambda a: jh.qr(a, "complete", path="tree").Q[..., -1], (a,), (da,))
    overlap = np.abs(np.sum(double(q) * double(dq), axis=1))
    assert np.all(overlap <= 30 * eps(np.float32) * np.linalg.norm(dq, axis=1))
