"""The native kernel's own matters: layouts, instruction sets, threads, memory and its handlers."""

import functools
import hashlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    SLOPE_TOLERANCE,
    assert_close,
    eps,
    gaussian,
    needs_native,
    positive_qr,
    quick,
    reference,
    run_python,
    slope,
    stacked,
)

import jaxheap as jh
from jaxheap._core.library import INTERFACE_VERSION

# Narrow, lanes, panels, wide and blocked tall, none a multiple of a vector's width.
SHAPES = ((19, 7, 5), (11, 23, 23), (1, 131, 101), (2, 30, 75), (1, 2500, 11))


def well_conditioned(shape, dtype):
    return gaussian(shape, dtype) + (3 * max(shape[1:]) ** 0.5 * np.eye(*shape[1:])).astype(dtype)


def check_against_lapack(shape, dtype):
    a = well_conditioned(shape, dtype)
    factors, vjp = jax.vjp(lambda a: jh.qr(a, method="native"), a)
    tolerance = 30 * min(shape[1:]) ** 0.5 * eps(dtype)
    assert_close(factors, positive_qr(a), tolerance)
    # The cotangent against a central difference of LAPACK's factors, in double precision.
    cotangents = jax.tree.map(lambda x: gaussian(x.shape, dtype, 1), factors)
    direction, h = gaussian(shape, np.result_type(dtype, np.float64), 2), 1e-4
    ahead, behind = positive_qr(a + h * direction), positive_qr(a - h * direction)
    change = sum(
        np.sum(c * (x - y)).real for c, x, y in zip(cotangents, ahead, behind, strict=True)
    )
    gradient = np.asarray(vjp(cotangents)[0])
    error = abs(np.sum(gradient * direction).real - change / (2 * h))
    assert error <= (tolerance + h**2) * np.linalg.norm(gradient)


@pytest.mark.skipif(not os.environ.get("CI"), reason="only CI insists on a compiler")
def test_kernel_is_loaded():
    assert jh.native_info().available, jh.native_info().reason


def check_instruction_set():
    for dtype in DTYPES:
        for shape in SHAPES:
            check_against_lapack(shape, dtype)
        a = well_conditioned((11, 13, 9), dtype)
        expected = stacked([reference.qr(x, "complete", "TMG" * 3) for x in a])
        found = jh.qr(a, "complete", kind="TMG" * 3, method="native")
        assert_close(found, expected, 100 * eps(dtype))


@needs_native
@pytest.mark.parametrize("isa", ["avx512", "avx2", "baseline"])
def test_each_instruction_set(isa):
    output = run_python(
        """
        import conftest, jaxheap
        from support import compile_quickly_by_default
        compile_quickly_by_default()
        from native import test_native
        info = jaxheap.native_info()
        print(info.isa or info.reason)
        if info.available:
            test_native.check_instruction_set()
        """,
        JAXHEAP_NATIVE=isa,
    )
    if "this CPU lacks" in output and isa != "baseline":
        pytest.skip(f"this CPU lacks {isa}")
    assert output.strip() == isa


@needs_native
def test_vmap_is_one_call():
    batched = jax.jit(jax.vmap(jax.vmap(jh.qr)))
    text = batched.lower(gaussian((3, 5, 4, 4))).as_text()
    assert text.count("@jaxheap_qr") == 1
    assert "stablehlo.while" not in text


@needs_native
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(6, 6), (20, 13)])
def test_result_ignores_the_rest_of_the_batch(shape, dtype):
    a = gaussian((17, *shape), dtype)
    a[1, 0, 0], a[2, :, 1], a[3, 2, 2] = 0, 0, np.nan  # These send their groups down other paths.
    together = jh.qr(a)
    for i in (0, 1, 2, 4, 16):
        for alone, batch in zip(jh.qr(a[i]), together, strict=True):
            np.testing.assert_array_equal(alone, np.asarray(batch)[i])


@needs_native
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(13, 13), (14, 19), (37, 15), (16, 16), (270, 30)])
def test_batch_in_tiles_has_the_bits_of_single_matrices_in_panels(shape, dtype):
    a = gaussian((63, *shape), dtype)
    qr = functools.partial(jh.qr, kind=("TMG" * 10)[: min(shape[0] - 1, shape[1])])
    together = qr(a)
    assert_close(together.Q @ together.R, a, 30 * eps(dtype))
    for i in (0, 29, 62):
        for alone, batch in zip(qr(a[i]), together, strict=True):
            np.testing.assert_array_equal(alone, np.asarray(batch)[i])


@needs_native
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("mode", "n"), [("reduced", 3), ("r", 4)])
def test_narrow_matrices_in_blocks_ignore_the_rest_of_their_batch(mode, n, dtype):
    a = gaussian((35, 1043, n), dtype)
    a[1, :70], a[2, :, 1] = 0, 0
    qr = functools.partial(jh.qr, mode=mode, kind="GTMG"[:n])
    together = jax.tree.map(np.asarray, qr(a))
    for i in (0, 1, 2, -1):
        others = gaussian(a.shape, dtype, 1)
        others[i] = a[i]
        found, expected = jax.tree.map(lambda x, i=i: np.asarray(x)[i], (qr(others), together))
        jax.tree.map(np.testing.assert_array_equal, found, expected)
    expected = quick(functools.partial(qr, method="analytic"))(a[-2:])
    assert_close(jax.tree.map(lambda x: x[-2:], together), expected, 100 * eps(dtype))


@needs_native
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_large_square_r_that_lent_its_memory_has_the_bits_of_one_that_did_not(dtype):
    wide = well_conditioned((3, 259, 260), dtype)
    wide[1, :, 5] = 0
    (q, r), a = map(np.asarray, jh.qr(wide)), wide[..., :-1]
    assert_close(q @ r, wide, 30 * eps(dtype))
    for found, expected in zip((*jh.qr(a), jh.qr(a, "r")), (q, r, r), strict=True):
        np.testing.assert_array_equal(found, expected[..., :259])


@needs_native
def test_second_derivative_through_a_scan_is_right_at_zero_pivots():
    a, direction = np.eye(4)[::-1] * np.arange(1.0, 5.0), gaussian((4, 4))

    def loss(a):
        return (jh.qr(a).Q * direction).sum() ** 2

    def scanned(a):
        return jax.lax.scan(lambda total, x: (total + loss(x), None), 0.0, a[None])[0]

    found = quick(lambda a: jax.jvp(jax.grad(scanned), (a,), (direction,))[1])(a)
    assert_close(found, slope(quick(jax.grad(loss)), a, direction), SLOPE_TOLERANCE)


def concurrent_digest():
    """Runs large calls side by side, in one program and from many threads. Returns their bits."""
    inputs = [gaussian(shape, np.float32) for shape in ((300, 300), (900, 9, 9), (6000, 12))]
    gradient = jax.grad(lambda a: sum((x**3).sum() for x in jh.qr(a)))
    one = jax.jit(jh.qr)
    many = jax.jit(lambda xs: [(jh.qr(x), gradient(x)) for x in xs])
    expected = [one(x) for x in inputs]
    with ThreadPoolExecutor(8) as pool:
        programs = [pool.submit(many, inputs * 4) for _ in range(4)]
        calls = list(pool.map(one, inputs * 8))
    assert_close(calls, expected * 8, 0)
    results = [program.result() for program in programs]
    for result in results:
        assert_close([factors for factors, _ in result], expected * 4, 0)
        assert_close(result, results[0][:3] * 4, 0)
    return hashlib.sha256(
        b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(result))
    ).hexdigest()


@needs_native
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_concurrent_calls_finish_and_agree_on_any_number_of_cores():
    on_one_core = run_python("""
        import os
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        from native import test_native
        print(test_native.concurrent_digest())
    """)
    assert on_one_core.strip() == concurrent_digest()


@needs_native
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")
def test_failed_allocation_is_a_python_error():
    output = run_python("""
        import resource
        import jax, jax.numpy as jnp, jaxheap as jh
        a = jnp.ones((6000, 6000)).block_until_ready()
        decompose = jax.jit(lambda a: jh.qr(a, "r")).lower(a).compile()
        small = jnp.eye(300)
        jh.qr(small).R.block_until_ready()
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        # Room for R, but not for the kernel's workspace as well.
        resource.setrlimit(resource.RLIMIT_AS, (used + a.nbytes * 2, resource.RLIM_INFINITY))
        try:
            decompose(a).block_until_ready()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            print(error)
        print(jh.qr(small).R.sum())
    """)
    assert "out of memory for the native kernel's workspace" in output
    assert output.endswith("300.0\n")


def spec(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


QR = {"kinds": "MM", "mode": "reduced"}
FORM = dict.fromkeys(["transpose", "conjugate", "lower", "unit"], False)


@needs_native
@pytest.mark.parametrize(
    ("handler", "operands", "results", "attributes", "message"),
    [
        ("qr", [spec(3, 2)], [spec(3, 3), spec(2, 2)], QR, r"shape \(3, 2\), got \(3, 3\)"),
        ("qr", [spec(3, 2)], [spec(2, 2)], QR, "number of operands or results"),
        ("qr", [spec(3)], [spec(3), spec(3)], QR, "at least two axes"),
        ("qr", [spec(4, 3, 2)], [spec(5, 3, 2), spec(4, 2, 2)], QR, "same batch axes"),
        ("qr", [spec(3, 2)], [spec(3, 2), spec(2, 2, dtype=np.float64)], QR, "one dtype"),
        ("qr", [spec(2, 2)], [spec(2, 2)], {"kinds": "M", "mode": "r"}, "kinds must"),
        ("qr", [spec(2, 2)], [spec(2, 2)], {"kinds": "MM", "mode": "raw"}, "mode must"),
        (
            "factor",
            [spec(2, 2, dtype=np.int32)],
            [spec(2, 2, dtype=np.int32)] * 2,
            {},
            "dtype must",
        ),
        ("apply", [spec(2, 3), spec(2, 1)], [spec(2, 1)], {"adjoint": True}, "no more generators"),
        ("apply", [spec(3, 2), spec(2, 1)], [spec(3, 1)], {"adjoint": True}, "shape"),
        ("solve_triangular", [spec(3, 2), spec(3, 1)], [spec(3, 1)], FORM, "shape"),
        ("singular", [spec(2, 2)], [spec(1, 1)], {"rows": 1}, "at least the rows"),
        ("singular", [spec(2, 2)], [spec(1, 1)], {"rows": 2}, "int32"),
        ("qr", [spec(2, 2)], [spec(2, 2)] * 2, QR | {"interface": 2}, "another version of jaxheap"),
        ("pullback", [spec(3, 2), spec(2, 2), spec(3, 2)], [spec(3, 2)], {"given": "r"}, "shape"),
    ],
)
def test_handlers_refuse_wrong_buffers(handler, operands, results, attributes, message):
    call = jax.ffi.ffi_call(f"jaxheap_{handler}", results)
    attributes = {"interface": INTERFACE_VERSION} | attributes
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(call(*(jnp.ones(x.shape, x.dtype) for x in operands), **attributes))
