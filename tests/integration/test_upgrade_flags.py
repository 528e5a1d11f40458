"""What JAX's upgrade flags turn on becomes its default later, so jaxheap works with them now."""

from functools import partial

import jax
import numpy as np
import pytest
from support import assert_close, cases, eps, gaussian, quick, run_python, signed_lapack_qr

import jaxheap as jh

# A JAX ignores those that it lacks. Not JAX_SCAN3: under it JAX can neither map a scan nor
# differentiate one in reverse.
FLAGS = (
    "JAX_CUSTOM_VJP3",
    "JAX_CUSTOM_JVP3",
    "JAX_REMAT3",
    "JAX_REMAT_BARRIER_NO_COTANGENTS",
    "JAX_ENABLE_CUSTOM_PRNG",
    "JAX_SOFTMAX_CUSTOM_JVP",
)


def derivatives(qr, a):
    loss = jax.checkpoint(lambda a: sum((x**3).sum() for x in jax.vmap(qr)(a)))
    return jax.jvp(jax.value_and_grad(loss), (a,), (a[::-1],))


def compare_with_jax():
    jax.config.update("jax_enable_x64", True)
    assert jax.config.jax_custom_vjp3
    a, tolerance = gaussian((2, 3, 2)), 1e4 * eps(np.float64)
    assert_close(tuple(jh.qr(a[0])), tuple(signed_lapack_qr(a[0])), tolerance)
    ours, theirs = (quick(partial(derivatives, qr))(a) for qr in (jh.qr, signed_lapack_qr))
    assert_close(ours, theirs, tolerance)


@pytest.mark.parametrize("kernel", cases([("",)], [("off",)]))
def test_values_and_derivatives_with_the_flags_on(kernel):
    code = """
        from integration import test_upgrade_flags
        test_upgrade_flags.compare_with_jax()
    """
    run_python(code, **dict.fromkeys(FLAGS, "1"), **({"JAXHEAP_NATIVE": kernel} if kernel else {}))
