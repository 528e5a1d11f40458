"""method="householder": the platform's own QR, with our signs and derivatives."""

import itertools
import pickle
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qr import test_qr_families as families
from qr import test_qr_invariants as invariants
from solve import test_lstsq_families as solver_families
from support import (
    DTYPES,
    LAYOUTS,
    MODES,
    THRESHOLD,
    abstract,
    assert_close,
    assert_derivatives,
    assert_triangle,
    assert_trusted,
    cases,
    collectives,
    covering,
    custom_calls,
    dagger,
    eps,
    gaussian,
    is_sharded,
    layer_weight,
    lowered,
    make_mesh,
    near_identity,
    positive_qr,
    put,
    quick,
    rounded_products,
    run_on_mesh,
    slope,
    with_gradient,
)
from support.conditioning import (
    assert_below,
    assert_positive_factors,
    column_lengths,
    scaled_condition,
)
from support.families import family_batch

import jaxheap as jh

F32, F64, C64, C128 = DTYPES
qr, ql, lstsq = (partial(f, method="householder") for f in (jh.qr, jh.ql, jh.lstsq))
SHAPES = ((20, 5), (12, 12), (6, 11), (150, 17), (1, 1), (4, 1), (1, 4))


def complete(a):
    """NumPy's complete QR, with the signs of diag(R) moved into Q."""
    q, r = np.linalg.qr(a, "complete")
    signs = np.ones(a.shape[:-1])
    signs[..., : min(a.shape[-2:])] = np.where(np.diagonal(r, 0, -2, -1).real < 0, -1, 1)
    return q * signs[..., None, :], r * signs[..., None]


@pytest.mark.parametrize(
    ("mode", "dtype", "shape"),
    cases(
        [("complete", F32, (20, 5)), ("reduced", C128, (6, 11)), ("r", C64, (12, 12))],
        itertools.product(MODES, DTYPES, SHAPES),
    ),
)
def test_positive_factors(mode, dtype, shape):
    names, a = family_batch(*shape, dtype)
    q, r = map(np.asarray, qr(a, "reduced" if mode == "r" else mode))
    assert_trusted(names, a, q, r)
    assert_triangle(r)
    assert_positive_factors(names, a, q, r)
    if mode == "r":
        np.testing.assert_array_equal(qr(a, "r"), r)
    else:
        mirrored = ql(a[:, ::-1, ::-1], mode)
        assert all((np.flip(x, (1, 2)) == y).all() for x, y in zip(mirrored, (q, r), strict=True))


@pytest.mark.parametrize("shape", cases([((0, 3, 2),)], [((2, 3, 0),), ((0, 3),), ((1, 1, 3, 2),)]))
def test_shapes_are_those_of_the_other_methods(shape):
    a = jnp.ones(shape, jnp.bfloat16)
    for mode in MODES:
        expected = jax.eval_shape(partial(jh.qr, mode=mode), a)
        assert jax.eval_shape(lambda mode=mode: qr(a, mode)) == expected
    assert qr(a, "complete").Q.shape == (*shape[:-1], shape[-2])


@pytest.mark.parametrize(
    ("dtype", "shape"),
    cases([(C128, (2, 6, 2))], itertools.product([F64, C128], [(5, 4), (3, 1), (4, 4), (3, 5)])),
)
def test_every_entry_of_a_complete_q_follows_numpy(dtype, shape):
    assert_derivatives(lambda a: tuple(qr(a, "complete")), complete, gaussian(shape, dtype))


@pytest.mark.parametrize("dtype", cases([(F64,)], [(C128,)]))
def test_extra_columns_move_as_numpy_s_on_the_families(dtype):
    """Also after equal rows, and where LAPACK skips a reflection. Q₂ has no derivative where one
    of LAPACK's signs flips, so such matrices are left out."""
    names, a = family_batch(9, 4, dtype)
    da = gaussian(a.shape, dtype, 1) * column_lengths(a) / 100
    before, after = (np.linalg.qr(a + t * da).Q for t in (-1e-3, 1e-3))
    smooth = (np.abs(after - before).max((1, 2)) < 0.01) & (scaled_condition(a) < 1000)
    assert {"upper triangular", "bidiagonal", "Vandermonde"} <= set(names[smooth])
    found = quick(lambda a, da: jax.jvp(lambda a: qr(a, "complete").Q, (a,), (da,))[1])(a, da)
    errors = np.abs(found - slope(lambda a: complete(a)[0], a, da)).max((1, 2))
    assert_below(names[smooth], errors[smooth], eps(dtype) ** 0.5)


@pytest.mark.parametrize("mode", cases([("r",)], [("reduced",), ("complete",)]))
def test_second_derivatives(mode):
    a, da = gaussian((2, 5, 2), C128)
    run = quick(lambda a: jax.jvp(with_gradient(partial(qr, mode=mode)), (a,), (da,)))
    assert_close(run(a)[1], slope(lambda a: jax.device_get(run(a)[0]), a, da), eps(F64) ** 0.5)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    cases([(F32, (20, 5))], itertools.product(DTYPES, [(20, 5), (32, 32), (4, 7), (48, 24)])),
)
def test_invariant_losses_at_any_rank(dtype, shape):
    def function(a):
        (q, r), k = qr(a, "complete"), min(shape)
        return [dagger(r) @ r, q[:, :k], q[:, k:] @ dagger(q[:, k:])]

    invariants.check(function, shape, dtype)


@pytest.mark.parametrize(
    ("name", "dtype"), cases([("r", C64)], itertools.product(["r", "tsqr"], DTYPES))
)
def test_invariant_losses_by_other_routes(name, dtype):
    invariants.test_other_factorisations(name, "householder", dtype)


@pytest.mark.parametrize(
    ("dtype", "shape"), cases([(F32, (20, 5))], covering(DTYPES, families.SHAPES))
)
def test_tsqr_on_the_families(dtype, shape):
    families.test_tsqr("householder", 3, dtype, shape)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    cases([(F32, (150, 17))], itertools.product(DTYPES, [*solver_families.SHAPES, (40, 40)])),
)
def test_solutions_on_the_families(dtype, shape):
    solver_families.test_numpy_at_full_rank_and_nan_below("lstsq", "householder", dtype, shape)


def test_long_dependent_columns_give_nan():
    """Sums of equal terms, in which LAPACK's errors add up."""
    a = np.ones((20, 4000, 2)) * np.random.default_rng(0).random((20, 1, 2))
    assert np.isnan(lstsq(a, np.ones(4000))).all()


def damped(a, b, damping):
    gram = dagger(a) @ a + damping**2 * np.eye(a.shape[-1])
    return np.linalg.solve(gram, dagger(a) @ b)


@pytest.mark.parametrize(
    ("dtype", "shape", "damping"),
    cases(
        [(C128, (5, 3), None)],
        [
            *itertools.product([F64, C128], [(5, 3), (4, 4), (3, 5)], [None, 0.5]),
            (F64, (70, 60), 0.5),
        ],
    ),
)
def test_solutions_and_their_derivatives(dtype, shape, damping):
    a, b = near_identity(2, *shape, dtype=dtype), gaussian((2, shape[0], 2), dtype, 1)
    if damping is None:
        ours, numpy, point = lstsq, lambda a, b: np.linalg.pinv(a) @ b, (a, b)
    else:
        ours, numpy = lambda a, b, damping: lstsq(a, b, damping=damping), damped
        point = a, b, np.asarray(damping)
    assert_close(ours(*point), numpy(*point), 1000 * eps(dtype))
    assert_derivatives(ours, numpy, *point)


def sharded(square, tall, b):
    def values(square, tall, b):
        return qr(tall, "complete"), jh.solve(square, b, method="householder"), lstsq(tall, b)

    return with_gradient(values)(square, tall, b)


@pytest.mark.parametrize("layout", cases([("auto",)], [(x,) for x in LAYOUTS]))
def test_a_sharded_batch_stays_sharded(layout):
    arguments = near_identity(8, 4, 4), near_identity(8, 4, 2), gaussian((8, 4, 1))
    result, compiled, mesh = run_on_mesh(sharded, arguments, "xxx", layout, (4,))
    assert collectives(compiled) == []
    assert all(is_sharded(x, mesh, "x") for x in jax.tree.leaves(result))
    assert_close(result, quick(sharded)(*arguments), 1000 * eps(F64))
    assert_close(tuple(result[0][0]), complete(arguments[1]), 1000 * eps(F64))


@pytest.mark.parametrize(
    ("types", "devices", "batch"),
    cases(
        [(("explicit",), (4,), ())],
        [
            (("auto",), (3,), ()),
            (("auto",), (4,), (4,)),
            *((x, (2, 2), (2,)) for x in itertools.product(["auto", "explicit"], repeat=2)),
        ],
    ),
)
def test_tsqr_sends_only_triangles(types, devices, batch):
    mesh, a = make_mesh(devices, *types), gaussian((*batch, 48, 3))
    placed = put(a, mesh, *["y" if len(devices) == 2 else None] * len(batch), "x")
    function = quick(partial(jh.tsqr, mesh=mesh, axis_name="x", method="householder"))
    compiled = function.lower(placed).compile()
    assert_close(tuple(compiled(placed)), positive_qr(a), 100 * eps(F64))
    assert max(size for _, size in collectives(compiled)) <= a.size // 48 * 3 * devices[0]


def test_strict_promotion():
    def run(a):
        return qr(a, "complete"), lstsq(a, a), lstsq(a.T, a[0], damping=np.float32(1))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        results = jax.jit(with_gradient(run)).lower(abstract(3, 2, dtype=C64)).out_info
    assert {x.dtype for x in jax.tree.leaves(results)} == {np.dtype(C64)}


def test_an_accelerator_gets_the_whole_batch_in_one_call_of_each_routine():
    module = lowered(with_gradient(qr), abstract(7, 5, 3), platforms=["cuda"])
    assert custom_calls(module) == {"cusolver_geqrf_ffi", "cusolver_orgqr_ffi"}
    assert re.findall(r"@cusolver.* : \(tensor<(\w+)>", module) == ["7x5x3xf32"] * 2
    assert rounded_products(module) == []


@pytest.mark.parametrize("name", cases([("qr",)], [("lstsq",)]))
def test_export_for_any_batch_size(name):
    function = with_gradient({"qr": qr, "lstsq": lambda a: lstsq(a, np.ones(5))}[name])
    shape = jax.export.symbolic_shape("b, 5, 3")
    exported = jax.export.export(jax.jit(function))(abstract(*shape, dtype=F64))
    a = near_identity(3, 5, 3)
    assert_close(exported.call(a), quick(function)(a), 100 * eps(F64))


@pytest.mark.parametrize(
    ("dtype", "shape", "determinant"),
    cases(
        [(F64, (4, 4), None)],
        [
            *covering([F32, F64], [(1, 1), (2, 2), (5, 5)], [None, 1, -1]),
            *itertools.product(DTYPES, [(3, 5), (5, 3)], [None]),
            (C128, (4, 4), None),
        ],
    ),
)
def test_a_layer_has_the_weight_and_the_gradient_of_any_other_method(dtype, shape, determinant):
    def run(method):
        init = partial(jh.nn.Unitary.init, dtype=dtype, determinant=determinant, method=method)
        layers = jax.vmap(lambda key: init(key, *shape))(jax.random.split(jax.random.key(0), 6))
        moved = jax.tree.map(lambda x: x + jnp.sin(9 * x) / 8 * (x.ndim > 1), layers)
        return jax.tree.leaves((layers, with_gradient(jh.nn.Unitary.matrix)(moved)))

    assert_close(
        quick(partial(run, "householder"))(), quick(partial(run, "auto"))(), 300 * eps(dtype)
    )


def test_a_layer_knows_the_determinant_where_lapack_skips_reflections():
    u = np.array([np.diag(x) for x in itertools.product([1.0, -1.0], repeat=3)])
    u = np.concatenate([u, u[:, ::-1], u[:, [0, 2, 1]]])
    layers = jh.nn.Unitary.from_matrix(u, method="householder")
    np.testing.assert_array_equal(layers.reflection, np.linalg.det(u) < 0)
    assert_close(layers.matrix(), u, 4 * eps(F64))
    assert "lapack" in jax.jit(jh.nn.Unitary.matrix).lower(layers).as_text()
    assert pickle.loads(pickle.dumps(layers)).method == "householder"


def test_the_flax_module_takes_the_method():
    nnx = pytest.importorskip("flax.nnx")
    from jaxheap.nn.flax import Unitary

    module = Unitary(3, 2, method="householder", rngs=nnx.Rngs(0))
    weight = module.matrix()
    for x in (module, Unitary.from_matrix(weight, method="householder")):
        assert x._layer().method == "householder"
        assert_close(x.matrix(), layer_weight(module._layer()), THRESHOLD * eps(F32))


A, KEY = np.eye(3), jax.random.key(0)
REFUSED = {
    "kind='G'": partial(jh.qr, A, kind="G"),
    "kind=['M', 'M']": partial(jh.ql, A, kind=["M", "M"]),
    "path='tree'": partial(jh.qr, A, path="tree"),
    "got pivoting=True": partial(jh.qr, A, pivoting=True),
    "pivoting=False": partial(jh.lstsq, A, A, pivoting=True),
    "parametrization='qr'": partial(jh.nn.Unitary.init, KEY, 3, parametrization="angles"),
    "only qr": partial(jh.factorize, A),
    "only qr,": partial(jh.heap_transform, A, A),
    "solve": partial(jh.qr_update, A, A, A, A),
    "lstsq": partial(jh.qr_insert, A, A, A[0], 0),
    "tsqr": partial(jh.qr_delete, A, A, 0),
    "ql": partial(jh.r_update, A, A),
    "layers": partial(jh.r_downdate, A, A),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_it_cannot_do_is_refused(words):
    with pytest.raises(ValueError, match=r"method.*'householder'") as caught:
        REFUSED[words](method="householder")
    assert words in str(caught.value) and "'auto'" in str(caught.value)
