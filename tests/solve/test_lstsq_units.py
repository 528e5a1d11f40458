"""Without an `rtol`, the rank does not depend on the units of the columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import assert_close, cases, dagger, eps, gaussian, positive_qr, quick

import jaxheap as jh

EPS = eps(np.float32)
PRICES, SALES = [[1, 2e5], [1, 3e5], [1, 4e5]], [3, 2, 1]
METHODS = cases([("native",)], [("analytic",), ("scan",)])

# Each design has six columns, which combine independent ones: an intercept, a dummy, small
# integers, a duration and two prices. All entries are exact in float32.
ONE, D, Z, T, P, Q = np.eye(6)
DESIGNS = {
    "full rank": [ONE, D, Z, T, P, Q],
    "complementary dummies": [ONE, D, ONE - D, P, Z, T],
    "a price twice": [ONE, P, P, Z, D, 0 * ONE],
    "two currencies": [ONE, P, 3 * P, T, 7 * T, D],
    "a total": [ONE, P, Q, P + Q, D, ONE - D],
    "a large constant": [ONE, 300001 * ONE, Z, D, 0 * ONE, 0 * ONE],
    "large dummies": [ONE, 300001 * D, 300001 * (ONE - D), Z, D, T],
    "start, end and duration": [ONE, P, P + T, T, Z, D],
}


def designs(m, dtype, copies=2):
    """Names, matrices, ranks, pseudo-inverses and projectors on the null spaces, in closed form."""
    rng, found = np.random.default_rng(m), []
    for name in [*DESIGNS] * copies:
        mix = np.array(DESIGNS[name]).T
        if np.issubdtype(dtype, np.complexfloating):
            mix = mix * 1j ** np.arange(6)
        ranges = (-3, 4), (100, 9000), (200_000, 500_000), (200_000, 500_000)
        basis = [np.ones(m), rng.permutation(m) % 2, *(rng.integers(*x, m) for x in ranges)]
        basis, mix = np.array(basis).T[:, mix.any(axis=1)], mix[mix.any(axis=1)]
        lengths = np.linalg.norm(basis, axis=0)
        inverse = np.linalg.pinv(mix) @ (np.linalg.pinv(basis / lengths) / lengths[:, None])
        null = scipy.linalg.null_space(mix)
        found.append((name, (basis @ mix).astype(dtype), len(mix), inverse, null @ dagger(null)))
    return map(np.array, zip(*found, strict=True))


def column_lengths(a):
    return np.linalg.norm(np.asarray(a, np.complex128), axis=-2)[..., None]


def fitted(a):
    """A right-hand side to which every column adds as much as any other."""
    lengths = column_lengths(a)
    x = gaussian(lengths.shape) / np.where(lengths == 0, 1, lengths)
    return (a @ x).astype(a.dtype)


def errors(a, x, expected):
    """Each coefficient weighs as much as its column, so that a tiny one must be right too."""
    lengths = column_lengths(a)
    error, size = (np.abs(y * lengths).max(axis=(-2, -1)) for y in (x - expected, expected))
    return error / size


def tolerances(names):
    """A duration carries the rounding of its start and end, which are 70 times as long."""
    return np.where(names == "start, end and duration", 70, 1) * 50 * EPS


def solutions(a, b, method="auto", **options):
    """The factors, and the solutions from them and from `lstsq`, in one go and in steps."""
    options |= {"pivoting": True, "method": method}
    f = jh.factorize(a, **options)
    return f, [f.solve(b), jh.lstsq(a, b, **options), jh.lstsq(a, b, damping=0.0, **options)]


@pytest.mark.parametrize("method", METHODS)
def test_an_intercept_beside_prices(method):
    a, b = np.float32(PRICES), np.float32(SALES)
    f, found = quick(lambda a, b: solutions(a, b, method))(a, b)
    assert f.rank == 2
    np.testing.assert_allclose(found, [[5, -1e-5]] * 3, rtol=20 * EPS)


def test_a_given_rtol_still_compares_the_pivots_with_the_first():
    x = quick(lambda a, b: jh.lstsq(a, b, pivoting=True, rtol=18 * EPS))(
        np.float32(PRICES), np.float32(SALES)
    )
    assert_close(x, np.linalg.lstsq(PRICES, SALES, rcond=18 * EPS)[0], 1e-5)


@pytest.mark.parametrize("dtype", cases([(jnp.bfloat16,)], [(np.float16,)]))
def test_half_precision_keeps_the_intercept_and_drops_its_own_rounding(dtype):
    a = np.array([[[1, 50], [1, 150], [1, 250]], np.outer([1, 2, 5], [0.03, 1]) / 7])
    b = np.array([30, 50, 70])

    @quick
    def run(a, b):
        return jh.factorize(a, pivoting=True).rank, jh.lstsq(a, b, pivoting=True)

    rank, x = run(a.astype(dtype), b.astype(dtype))
    assert rank.tolist() == [2, 1]
    expected = [[20, 0.2], np.linalg.pinv(a[1], 1e-10) @ b]
    np.testing.assert_allclose(np.float64(x), expected, rtol=2 * float(jnp.finfo(dtype).eps))


@pytest.mark.parametrize(
    ("method", "m", "dtype", "copies"),
    cases(
        [("native", 24, np.float32, 3)],
        [
            ("analytic", 24, np.float32, 3),
            ("native", 5000, np.float32, 1),
            ("native", 300, np.complex64, 2),
            ("native", 12, np.complex64, 9),
            ("scan", 40, np.complex64, 1),
        ],
    ),
)
def test_designs_in_mixed_units(method, m, dtype, copies):
    names, a, ranks, inverses, _ = designs(m, dtype, copies)
    b = fitted(a)

    @quick
    def run(a, b):
        f, found = solutions(a, b, method)
        # Alone, a matrix takes the kernel's other layout.
        alone = jax.lax.map(lambda x: jh.lstsq(*x, pivoting=True, method=method), (a, b))
        return f.rank, f.permutation, f.apply_q(f.r), [*found, alone]

    rank, order, product, found = run(a, b)
    np.testing.assert_array_equal(rank, ranks)
    ordered = np.take_along_axis(a, np.asarray(order)[:, None], 2)
    assert (column_lengths(product - ordered) <= 20 * EPS * column_lengths(ordered)).all()
    for x in found:
        assert names[~(errors(a, x, inverses @ b) < tolerances(names))].tolist() == []


@pytest.mark.parametrize("method", METHODS)
def test_wide_and_square_systems(method):
    # Equal columns share their coefficient evenly.
    square = np.float32([[1, 2e5, 2e5], [1, 3e5, 3e5], [1, 4e5, 4e5]])

    @quick
    def run(wide, square, b):
        return [jh.lstsq(a, b[: len(a)], pivoting=True, method=method) for a in (wide, square)] + [
            jh.factorize(wide, pivoting=True, method=method).solve(b[:2])
        ]

    found = run(square[:2], square, np.float32(SALES))
    np.testing.assert_allclose(found, [[5, -5e-6, -5e-6]] * 3, rtol=50 * EPS)


@pytest.mark.parametrize(
    ("method", "shape"),
    cases([("native", (8, 8))], [("native", (4, 15)), ("native", (50, 50)), ("analytic", (8, 8))]),
)
def test_a_long_column_twice_with_entries_of_any_size(method, shape):
    """They make some rows far heavier than others, yet those rows are not weighted."""
    a = gaussian((200, *shape), np.float32) + 5 * np.eye(*shape, dtype=np.float32)
    a[..., 0] = a[..., -1] = 3e5 * np.random.default_rng(1).random((200, shape[0])) ** 8
    b = fitted(a)
    x = np.asarray(quick(lambda a, b: jh.lstsq(a, b, pivoting=True, method=method))(a, b))
    terms = np.abs(x * column_lengths(a))
    assert (np.abs(np.float64(a) @ x - b) < 50 * EPS * np.abs(b).max(axis=1, keepdims=True)).all()
    np.testing.assert_allclose(terms[:, 0], terms[:, -1], rtol=0, atol=200 * EPS)


@pytest.mark.parametrize(
    ("method", "count", "shape", "dtype"),
    cases(
        [("native", 200, (12, 8), np.float32), ("native", 1, (70, 45), np.complex128)],
        [
            ("native", 100, (8, 14), np.complex64),
            ("native", 3, (150, 150), np.float32),
            ("native", 2, (40, 90), np.float64),
            ("analytic", 200, (12, 8), np.float32),
            ("scan", 50, (8, 14), np.complex128),
        ],
    ),
)
def test_any_units_give_the_same_rank(method, count, shape, dtype):
    (m, n), k, rng = shape, min(shape), np.random.default_rng(0)
    ranks = rng.integers(1, k + 1, (count, 1, 1))
    kept = np.arange(k) < ranks
    zeros_and_ones = (rng.random((count, m, k)) < 0.5) * kept @ (rng.random((count, k, n)) < 0.5)
    repeated_rows = np.take_along_axis(
        gaussian((count, m, n), dtype), np.arange(m)[:, None] % ranks, 1
    )
    left, right = (positive_qr(gaussian((count, size, k), dtype, size))[0] for size in (m, n + 1))
    graded = left * np.geomspace(1, 30 * k * (16 + k) * eps(dtype), k) * kept @ dagger(right[:, 1:])
    a = np.concatenate([zeros_and_ones, repeated_rows, graded])
    lengths = column_lengths(a).mT
    a = a / np.where(lengths == 0, 1, lengths)
    units = (100 * eps(dtype)) ** rng.random((len(a), 1, n))
    rank = quick(lambda a: jh.factorize(a, pivoting=True, method=method).rank)
    np.testing.assert_array_equal(rank((a * units).astype(dtype)), np.linalg.matrix_rank(a))


@pytest.mark.parametrize("method", METHODS)
def test_the_order_and_the_floor(method):
    p, q, z = gaussian((3, 12), np.float32)
    p, z = p / np.linalg.norm(p), z / np.linalg.norm(z)
    # In the last, a short column is independent, beside the rounding of a long one.
    columns = [
        (p, q, 3 * z),
        (p, 0 * q, 0.9 * EPS * z),
        (p, 0 * q, 1.1 * EPS * z),
        (p, (1 - EPS) * p + 8 * EPS * q / np.linalg.norm(q), 2 * EPS * z),
    ]
    a = np.float32(columns).mT
    f = quick(lambda a: jh.factorize(a, pivoting=True, method=method))(a)
    assert f.rank.tolist() == [3, 1, 2, 2]
    np.testing.assert_array_equal(f.permutation[0], scipy.linalg.qr(a[0], pivoting=True)[2])
    assert f.permutation[3, 1] == 2
    order = quick(lambda a: jh.qr(a, "r", pivoting=True, method=method)[1])(a)
    assert order[3, 2] == scipy.linalg.qr(a[3], pivoting=True)[2][2] == 2


@pytest.mark.parametrize("method", METHODS)
def test_the_entries_of_light_rows_are_not_taken_for_noise(method):
    rows = gaussian((500, 3, 6), np.float32)
    a, b = rows * np.float32([[1], [3e4], [1]]), np.float32([1, 3e4, 1])
    x = quick(lambda a: jh.lstsq(a, b, pivoting=True, method=method))(a)
    expected = np.linalg.pinv(np.float64(rows)).sum(axis=2)
    error = np.abs(x - expected).max(axis=1) / np.abs(expected).max(axis=1)
    assert (error < 10 * EPS * np.linalg.cond(rows)).all()


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",)]))
def test_damping_equals_gelsy_on_the_stacked_system(method):
    names, a, *_ = designs(24, np.float32, 1)
    b, damping = fitted(a), 0.5
    x = quick(lambda a, b: jh.lstsq(a, b, pivoting=True, damping=damping, method=method))(a, b)
    expected = [
        scipy.linalg.lstsq(
            np.vstack([a, damping * np.eye(6)]),
            np.vstack([b, np.zeros((6, 1))]),
            1e-14,
            lapack_driver="gelsy",
        )[0]
        for a, b in zip(a, b, strict=True)
    ]
    # gelsy in float64 is itself good to only about ε·(3e5 / damping)² here.
    assert names[~(errors(a, x, np.array(expected)) < 1e-3)].tolist() == []


@pytest.mark.parametrize(
    ("method", "dtype"), cases([("native", np.float32)], [("analytic", np.complex64)])
)
def test_derivatives_are_those_of_the_pseudo_inverse(method, dtype):
    names, a, _, p, null = designs(24, dtype, 1)
    b = fitted(a) + gaussian((24, 1), dtype) / 10
    da = (gaussian(a.shape, dtype, 1) * column_lengths(a).mT).astype(dtype)
    db = gaussian(b.shape, dtype, 2)
    weights = (gaussian((6, 1), dtype, 3) * column_lengths(a)).astype(dtype)

    @quick
    def run(a, b, da, db):
        def solve(a, b):
            return jh.lstsq(a, b, pivoting=True, method=method)

        return jax.jvp(solve, (a, b), (da, db))[1], jax.vjp(solve, a, b)[1](weights)

    tangent, (a_bar, b_bar) = run(a, b, da, db)
    # Golub and Pereyra's formula, and its adjoint.
    x, w = p @ b, weights.conj()
    residual, y, u = b - a @ x, dagger(p) @ x, dagger(p) @ w
    expected = p @ (db - da @ x + dagger(p) @ dagger(da) @ residual) + null @ dagger(da) @ y
    gradient = residual @ dagger(p @ u) - u @ dagger(x) + y @ dagger(null @ w)
    error = np.abs((a_bar - gradient.conj()) * column_lengths(a).mT).max(axis=(1, 2))
    error /= np.abs(gradient * column_lengths(a).mT).max(axis=(1, 2))
    error = np.max([error, errors(a, tangent, expected), errors(b, b_bar, u.conj())], axis=0)
    assert names[~(error < tolerances(names))].tolist() == []


@pytest.mark.parametrize("method", cases([("analytic",)], [("native",)]))
def test_a_sharded_batch(method):
    names, a, ranks, inverses, _ = designs(24, np.float32, 1)
    b, mesh = fitted(a), Mesh(np.array(jax.devices()[:2]), ("batch",))
    spec = PartitionSpec("batch")

    def solve(a, b):
        options = {"pivoting": True, "method": method}
        return jh.factorize(a, **options).rank, jh.lstsq(a, b, **options)

    run = quick(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec))
    rank, x = run(*jax.device_put((a, b), NamedSharding(mesh, spec)))
    np.testing.assert_array_equal(rank, ranks)
    assert (errors(a, x, inverses @ b) < tolerances(names)).all()


def test_lineax_keeps_the_intercept():
    lineax = pytest.importorskip("lineax")
    from jaxheap.lineax import QR

    def solve(a, b):
        operator = lineax.MatrixLinearOperator(a)
        return lineax.linear_solve(operator, b, QR(pivoting=True), throw=False).value

    x = quick(solve)(np.float32(PRICES), np.float32(SALES))
    np.testing.assert_allclose(x, [5, -1e-5], rtol=20 * EPS)
