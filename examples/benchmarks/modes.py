"""Forward mode, second order and calls without `jit`, beside the same with `jnp.linalg.qr`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    Row,
    Shape,
    gaussian,
    gradient_of,
    in_chunks,
    jitted,
    label,
    positive_lapack_qr,
    require_close,
    require_qr,
    run_alone,
)

import jaxheap as jh

Function = Callable[..., Any]


def jvp(qr: Function) -> Function:
    return lambda a, da, _: jax.jvp(lambda a: tuple(qr(a)), (a,), (da,))


def hessian_product(qr: Function) -> Function:
    return lambda a, da, r: jax.jvp(lambda a: gradient_of(qr)(a, da, r), (a,), (da,))


def _transformed(transform: Function, shape: Shape, dtype: str) -> list[Function]:
    """For square matrices, which a heavy diagonal keeps well conditioned."""
    n, inputs = shape[-1], [gaussian(shape, dtype, seed) for seed in range(3)]
    inputs[0] += 3 * n**0.5 * np.eye(n, dtype=dtype)
    ours = jitted(transform(jh.qr), *inputs)
    few = [x[:4].astype(np.result_type(x, np.float64)) for x in inputs]
    expected = jitted(transform(positive_lapack_qr), *few)()
    for found, right in zip(jax.tree.leaves(ours()), jax.tree.leaves(expected), strict=True):
        require_close(transform.__name__, found[:4], right, 100 * n**0.5 * np.finfo(dtype).eps)
    peer = transform(jnp.linalg.qr)
    if shape[0] == 1:
        return [ours, jitted(peer, *inputs)]
    return [ours, jitted(in_chunks(peer), *inputs)]


def _eager(shape: tuple[int, ...], dtype: str) -> list[Function]:
    a = jnp.asarray(gaussian(shape, dtype))
    require_qr("jaxheap", np.asarray(a), jh.qr(a))
    return [lambda qr=qr: qr(a).R.block_until_ready() for qr in (jh.qr, jnp.linalg.qr)]


def rows(short: bool) -> Iterator[Row]:
    small, large = [(9, 2, 2), (1, 3, 3)] if short else [(4096, 8, 8), (1, 400, 400)]
    for work, transform, shape in [
        ("jvp", jvp, small),
        ("jvp", jvp, large),
        ("Hessian-vector product", hessian_product, small),
        ("Hessian-vector product", hessian_product, large),
    ]:
        yield Row(
            f"{work}, {label(shape)}",
            "`jnp.linalg.qr`",
            partial(_transformed, transform, shape),
        )
    yield Row("one 8 × 8 without `jit`", "`jnp.linalg.qr`", partial(_eager, (8, 8)))


if __name__ == "__main__":
    run_alone(rows)
