"""Input as users bring it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, cases, eps, gaussian, positive_qr, quick

import jaxheap as jh

A = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 4.0], [1.0, 0.0, 2.0]])


def every_function(a, method="auto"):
    """Each public function, on parts of a batch of 4×3 matrices."""
    x, z, b, f = a[..., 0], a[..., 1], a[..., :1], jh.factorize(a, method=method)
    return (
        jh.qr(a, "complete", kind="TGM", method=method),
        jh.ql(a, "l", method=method),
        (jh.lq(a), jh.rq(a, "complete"), jh.scipy.linalg.qr(a, mode="r")),
        jh.solve_triangular(a[..., :3, :], b[..., :3, :], "T", True, True),
        jh.lstsq(a, b, method=method),
        jh.solve(a[..., :3, :], b[..., :3, :], method=method),
        (f.r, f.apply_q(b), f.apply_qh(b), f.solve(b)),
        jh.heap_transform(x, z, kind="T", method=method),
        jh.heap_matrix(x, path="tree"),
        jh.rotation(x, z),
        jh.angle_transform(jh.heap_angles(jnp.real(x), path="strong"), z),
    )


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(a.dtype.newbyteorder()),
        lambda a: a.astype(np.dtype(np.int64).newbyteorder()),
        lambda a: np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
        read_only,
        np.ndarray.tolist,
        lambda a: tuple(map(tuple, a.astype(int).tolist())),
        lambda a: list(map(jnp.asarray, a)),
        lambda a: list(a.astype(a.dtype.newbyteorder())),
    ],
)
def test_containers_and_layouts(convert):
    a = convert(A)
    assert_close(jh.qr(a), positive_qr(A), 30 * eps(A.dtype))
    assert_close(jh.lstsq(a, a), np.eye(3), 30 * eps(A.dtype))
    np.testing.assert_array_equal(a, A)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "dtype", [bool, np.uint8, np.int32, np.int64, np.uint64, np.float64, np.complex128]
)
def test_dtypes_promote_as_in_jax(dtype, x64):
    a = A.astype(dtype)
    with jax.enable_x64(x64):
        expected = jax.eval_shape(jnp.linalg.qr, a).R.dtype
        results = jh.qr(a)
        assert results.Q.dtype == results.R.dtype == expected
        assert_close(results, positive_qr(a), 30 * eps(expected))
        if dtype in (bool, np.int64):
            others = jax.tree.leaves(jax.eval_shape(every_function, a))
            assert {x.dtype for x in others} == {expected}


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_single(dtype):
    a = (A * 2**12).astype(dtype)  # Its squares overflow float16.
    results = jh.qr(a)
    for actual, single in zip(results, jh.qr(a.astype(np.float32)), strict=True):
        np.testing.assert_array_equal(actual, single.astype(dtype), strict=True)
    shapes = (
        jax.eval_shape(every_function, a),
        jax.eval_shape(jax.grad(lambda a: jh.qr(a).Q.sum()), a),
    )
    assert {x.dtype for x in jax.tree.leaves(shapes)} == {np.dtype(dtype)}


def test_large_integers_do_not_wrap_around_with_x64_off():
    a = A.astype(np.int64) << 40
    with jax.enable_x64(False):
        assert_close(jh.qr(a), positive_qr(a), 30 * eps(np.float32))


def test_python_scalars_do_not_widen_an_array():
    assert jax.eval_shape(lambda p: jh.rotation(p, 1.0), np.float32(1)).dtype == np.float32
    assert jax.eval_shape(lambda p: jh.rotation(p, 1j), np.float32(1)).dtype == np.complex64


@pytest.mark.parametrize(
    ("dtype", "x64", "method"),
    cases(
        [(np.complex64, True, "auto")],
        [
            (np.float32, False, "scan"),
            (np.complex64, True, "scan"),
            (np.float32, False, "analytic"),
        ],
    ),
)
def test_strict_promotion(dtype, x64, method):
    def loss(a):
        return sum(jnp.real(x).sum() for x in jax.tree.leaves(every_function(a, method)))

    a = jax.ShapeDtypeStruct((2, 4, 3), dtype)
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        assert jax.eval_shape(jax.grad(loss), a).dtype == dtype
        forward = jax.jacfwd(
            lambda t, a: jh.qr(a * t.astype(dtype), "complete", kind="G", method=method)
        )
        assert jax.eval_shape(forward, np.float32(1), a).Q.dtype == dtype


def test_mixed_dtypes_under_strict_promotion():
    a, z = A.astype(np.int32), A[:, 0].astype(np.complex64)

    def mixed(a, z):
        x = a[:, 0]
        transforms = jh.heap_transform(x, z), jh.rotation(x, z), jh.angle_transform(x[1:], z)
        return *transforms, jh.lstsq(a, z), jh.factorize(a).solve(z), jh.factorize(a).apply_q(z)

    with jax.numpy_dtype_promotion("strict"):
        assert {x.dtype for x in jax.eval_shape(mixed, a, z)} == {z.dtype}


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (2, 0, 3), (0, 3, 2), (2, 0, 2, 3)])
def test_empty_matrices_and_batches(shape):
    a, b = np.ones(shape), np.ones(shape[-2])

    @quick
    def run(a):
        def loss(a):
            return jh.qr(a).R.sum() + jh.lstsq(a, b).sum() + jh.factorize(a).r.sum()

        factors = [jh.qr(a, mode) for mode in ("reduced", "complete", "r")]
        return factors, jh.lstsq(a, b), jh.factorize(a).solve(b), jax.grad(loss)(a)

    factors = [np.linalg.qr(a, mode) for mode in ("reduced", "complete", "r")]
    x = np.zeros(shape[:-2] + shape[-1:])
    assert_close(run(a), (factors, x, x, a), 0)


def test_empty_batch_through_every_function():
    results = quick(every_function)(np.ones((0, 4, 3)))
    assert {len(x) for x in jax.tree.leaves(results)} == {0}


@pytest.mark.parametrize(
    ("method", "dtype"),
    cases(
        [("native", np.complex64), ("native", np.float32)],
        [
            ("analytic", np.float64),
            ("scan", np.float32),
            ("scan", np.complex128),
            ("analytic", np.complex64),
        ],
    ),
)
def test_nan_and_infinity_show_in_their_own_matrix_only(method, dtype):
    bases = [gaussian((4, 3), dtype), np.eye(4, 3), np.zeros((4, 3))]
    spoilt = []
    for base in bases:
        for value in (np.nan, np.inf, -np.inf):
            for index in np.ndindex(4, 3):
                spoilt.append(base.astype(dtype))
                spoilt[-1][index] = value
    clean = gaussian((2 * len(spoilt), 4, 3), dtype)
    a = clean.copy()
    a[::2] = spoilt

    @quick
    def run(a):
        vectors = a.reshape(len(a), -1)
        return (
            jh.qr(a, "r", method=method),
            jh.qr(a.mT, "r", kind="G", method=method),
            jh.lstsq(a, np.ones(4, dtype), method=method),
            jh.heap_transform(vectors, np.ones(12, dtype), method=method),
            jh.heap_transform(np.ones(12, dtype), vectors, method=method),
            jh.heap_angles(vectors.real),
        )

    for number, (actual, expected) in enumerate(zip(run(a), run(clean), strict=True)):
        np.testing.assert_array_equal(actual[1::2], expected[1::2])
        hidden = np.isfinite(actual[::2]).reshape(len(spoilt), -1).all(axis=1)
        assert np.flatnonzero(hidden).tolist() == [], number


@pytest.mark.parametrize("method", cases([("native",)], [("analytic",), ("scan",)]))
def test_valid_input_trips_no_debug_check(method):
    """Without jit, JAX checks the result of every operation, not only the last."""
    huge = np.finfo(np.float32).max / 4
    a = np.float32(
        [[[0, 0], [0, 0]], [[0, 1], [1, 1]], [[1e-30, 0], [1, 1]], [[huge, 1], [huge, 0]]]
    )

    def loss(a):
        q, r = jh.qr(a, method=method)
        return q.sum() + r.sum()

    with jax.debug_nans(), jax.debug_infs(), jax.disable_jit():
        assert np.isfinite(jax.grad(loss)(a)).all()
        assert np.isfinite(jh.solve(a[[1, 2, 1, 2]], np.ones(2, np.float32), method=method)).all()


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
def test_rank_is_judged_in_the_precision_of_the_matrix(dtype):
    exact = np.outer([1, 2, 5], [1, 0.3]) / 7
    x = jh.lstsq(exact.astype(dtype), np.ones(3), pivoting=True)
    assert_close(x, np.linalg.pinv(exact, 1e-10).sum(axis=1), 4 * float(jnp.finfo(dtype).eps))
    assert jh.factorize(exact.astype(dtype), pivoting=True).rank == 1


def test_rcond_of_an_inserted_column_ignores_its_scale():
    q, r = np.eye(3, 2, dtype=np.float32), np.eye(2, dtype=np.float32)
    columns = np.float32([[0, 0, 1e20], [1e-25, 0, 1e-32]])[..., None]
    found = quick(lambda u: jh.qr_insert(q, r, u, 2, "col", 1e-3).R)(columns)
    assert_close(found[0], np.diag([1, 1, 1e20]), eps(np.float32))
    assert np.isnan(found[1]).any()


@pytest.mark.parametrize("shape", [(2, 5, 3), (70, 70), (2000, 2)])
def test_strict_promotion_in_the_pure_engines(shape):
    def loss(a):
        return sum(x.real.sum() for x in jh.qr(a, kind="T"))

    a = jax.ShapeDtypeStruct(shape, np.complex64)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(a)
    assert exported.out_avals[0].dtype == a.dtype
