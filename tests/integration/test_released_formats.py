"""What users stored with a release still opens. tests/data/record_release.py made the files."""

import copy
import importlib.metadata
import io
import pickle
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from support import assert_close, dagger, eps, needs_native, positive_qr, quick, run_python

import jaxheap as jh

FOLDER = Path(__file__).parents[1] / "data/release_0_1_0"
ORIGINS = ("with_kernel", "without_kernel")
A = np.float32([[3, 2, 1], [4, 11, 0], [0, 1, 5], [1, 1, 1]])
# Every stored matrix has a condition number below 6 on its range.
TOLERANCE = 30 * eps(np.float32)


def stored(origin):
    return pickle.loads((FOLDER / f"{origin}.pickle").read_bytes())


def program(origin, name):
    return jax.export.deserialize(bytearray(stored(origin)["programs"][name]))


@quick
def uses(f, b):
    return f.apply_q(f.r), f.apply_q(f.apply_qh(b)), f.solve(b)


def assert_factorises(f, a):
    b = (a[..., :1] + 1).astype(a.dtype)
    wide = a.astype(np.result_type(a, np.float64))
    columns = a if f._system.pivots is None else a[..., f.permutation]
    found = uses(f, b)
    assert {x.dtype for x in found} == {a.dtype}
    expected = columns, b, np.linalg.pinv(wide, rcond=1e-6) @ b
    assert_close(found, expected, max(TOLERANCE, 2 * eps(a.dtype)))


@pytest.mark.parametrize("origin", ORIGINS)
def test_factorizations_open_and_can_be_stored_again(origin):
    pairs = stored(origin)["factorizations"]
    assert len(pairs) == 9
    for a, f in pairs:
        assert_factorises(f, a)
        assert_factorises(pickle.loads(pickle.dumps(f)), a)
    assert [int(f.rank) for _, f in pairs[5:]] == [3, 2, 2, 3]


def test_layers_open_as_pickles_and_as_leaves():
    layers = stored("with_kernel")["layers"]
    assert len(layers) == 16
    for layer, weight, leaves in layers:
        assert type(layer) is jh.nn.Unitary
        assert_close(layer.matrix(), weight, TOLERANCE)
        blank = jax.eval_shape(
            lambda u, name=layer.parametrization: jh.nn.Unitary.from_matrix(
                u, parametrization=name
            ),
            weight,
        )
        assert_close(jax.tree.structure(blank).unflatten(leaves).matrix(), weight, TOLERANCE)


def test_a_flax_module_opens():
    pytest.importorskip("flax")
    data, weight = stored("with_kernel")["flax"]
    assert_close(pickle.loads(data).matrix(), weight, TOLERANCE)


def test_results_open():
    results = stored("with_kernel")["results"]
    assert list(map(type, results)) == [jh.QRResult, jh.QLResult, jh.PivotedQRResult, jh.NativeInfo]
    assert_close(results[0], positive_qr(A), TOLERANCE)
    assert pickle.loads(b"cjaxheap._triangles\nr_update\n.") is jh.r_update


def test_a_pickle_opens_before_jaxheap_is_imported():
    code = "import pickle; print(pickle.loads(b'cjaxheap._engines.systems\\nPivots\\n.')._fields)"
    assert run_python(code) == "('rows', 'columns', 'rank')\n"


@pytest.mark.parametrize("origin", ORIGINS)
def test_exported_programs_run(origin):
    qr = program(origin, "qr").call
    assert type(qr(A)) is jh.QRResult
    assert_close(qr(A), positive_qr(A), TOLERANCE)
    assert_close(jax.grad(lambda a: (qr(a).R ** 2).sum())(A), 2 * A, TOLERANCE)
    q, r, order = program(origin, "pivoted_qr").call(A)
    assert_close((q, r), positive_qr(A[:, order]), TOLERANCE)
    assert_factorises(program(origin, "factorize").call(A), A)


def call_without_tables(program, *arguments):
    """As in docs/solvers.md."""
    pairs = jax.tree.leaves_with_path(arguments)
    leaves = [x for path, x in pairs if not jax.tree_util.keystr(path).endswith(".table")]
    return program.call(*program.in_tree.unflatten(leaves)[0])


@pytest.mark.parametrize("pivoting", [False, True])
def test_an_exported_program_takes_a_new_factorization(pivoting):
    """The two kinds take different numbers of arrays, so no one tree can fit both."""
    name, b = "pivoted_solve" if pivoting else "solve", np.float32([1, 2, 3, 4])
    f = jh.factorize(A, pivoting=pivoting)
    expected = np.linalg.solve(dagger(A) @ np.float64(A), dagger(A) @ b)
    assert_close(program("with_kernel", name).call(f, b), expected, TOLERANCE)
    assert_close(call_without_tables(program("without_kernel", name), f, b), expected, TOLERANCE)


def test_factorizations_of_both_kinds_open_in_the_tree_of_a_new_one():
    for origin in ORIGINS:
        for a, f in stored(origin)["factorizations"]:
            new = jax.eval_shape(partial(jh.factorize, pivoting=f._system.pivots is not None), a)
            assert jax.tree.structure(f) == jax.tree.structure(new)
            types = [[(x.shape, x.dtype) for x in jax.tree.leaves(tree)] for tree in (f, new)]
            assert types[0] == types[1]


def exchange(folder, own, other):
    """Store a factorisation's leaves and a program that takes it, and use those of the `other`."""
    import equinox

    a = np.stack([A, A[::-1]])
    f, b = jh.factorize(a), a[..., :1] + 1
    equinox.tree_serialise_leaves(f"{folder}/{own}.eqx", f)
    exported = jax.export.export(jax.jit(jh.Factorization.apply_qh))(f, b)
    Path(folder, own).write_bytes(exported.serialize())
    if other:
        loaded = equinox.tree_deserialise_leaves(f"{folder}/{other}.eqx", jh.factorize(a + 1))
        apply_qh = jax.export.deserialize(bytearray(Path(folder, other).read_bytes())).call
        for x in (loaded.apply_qh(b), apply_qh(f, b)):
            assert_close(np.asarray(x)[:, :3], dagger(positive_qr(a)[0]) @ b, TOLERANCE)


@needs_native
def test_a_factorization_moves_between_machines_with_and_without_the_kernel(tmp_path):
    pytest.importorskip("equinox")
    exchange(tmp_path, "with", None)
    code = f"""
        from integration import test_released_formats
        test_released_formats.exchange({str(tmp_path)!r}, "without", "with")
    """
    run_python(code, JAXHEAP_NATIVE="off")
    exchange(tmp_path, "with", "without")


def test_new_pickles_name_only_what_is_public():
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    f = jh.factorize(A, pivoting=True)
    things = f, jh.nn.Unitary.init(jax.random.key(0), 3), jh.qr(A), jh.native_info(), jh.r_update
    Recorder(io.BytesIO(pickle.dumps(things))).load()
    assert {f"{module}.{name}" for module, name in names if module.startswith("jaxheap")} == {
        "jaxheap.Factorization",
        "jaxheap.nn.Unitary",
        "jaxheap.QRResult",
        "jaxheap.NativeInfo",
        "jaxheap.r_update",
    }
    assert jax.tree.structure(copy.deepcopy(f)) == jax.tree.structure(f)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="pickled in format 99, by a later jaxheap"):
        object.__new__(jh.Factorization).__setstate__({"format": 99})


def test_the_version_is_the_distribution_s():
    assert jh.__version__ == importlib.metadata.version("jaxheap")


@needs_native
def test_a_program_that_calls_another_version_s_kernel_fails_clearly():
    old = jax.export.deserialize(bytearray(stored("with_kernel")["kernel_program"]))
    with pytest.raises(jax.errors.JaxRuntimeError, match="another version of jaxheap"):
        jax.block_until_ready(old.call(A))
