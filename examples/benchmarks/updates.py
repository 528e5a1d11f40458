"""Updating a factorisation against repeating it, and against the updates of other libraries."""

import importlib.util
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import harness
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from harness import Row, gaussian, jitted, require_close, require_qr
from jax import lax
from timing import interleave

import jaxheap as jh

Calls = Sequence[Callable[[], Any]]


def random_triangles(batch: Sequence[int], n: int, dtype: str) -> np.ndarray:
    """Triangles that are well conditioned, as the R of a tall random matrix is."""
    r = np.triu(gaussian((*batch, n, n), dtype), 1) + 2 * math.sqrt(n) * np.eye(n)
    return r.astype(dtype)


def require_gram(name: str, found: Any, r: np.ndarray, rows: np.ndarray) -> None:
    found, tolerance = np.triu(found), 30 * r.shape[-1] ** 0.5 * np.finfo(r.dtype).eps
    require_close(name, found.conj().mT @ found, r.conj().mT @ r + rows.conj().mT @ rows, tolerance)


def stacked(r: Any, rows: Any) -> Any:
    return jnp.linalg.qr(jnp.concatenate([r, rows], axis=-2), "r")


def cholesky_update(r: Any, rows: Any) -> Any:
    """On CPU JAX unrolls this over the columns, so a large n takes minutes to compile."""
    return lax.linalg.cholesky_update(r, rows[0])


def adding_rows(
    peer: Callable[..., Any], batch: Sequence[int], n: int, k: int, dtype: str
) -> Calls:
    r, rows = random_triangles(batch, n, dtype), gaussian((*batch, k, n), dtype, 1)
    calls = [jitted(function, r, rows) for function in (jh.r_update, peer)]
    for name, call in zip(("r_update", peer.__name__), calls, strict=True):
        require_gram(name, call(), r, rows)
    return calls


def one_row_a_step(steps: int, n: int, dtype: str) -> Calls:
    """A scan, and a loop in Python over hyhound's update in place, on views that are made
    beforehand. hyhound overwrites its arguments, so each side copies the triangle once a call."""
    from hyhound import update_cholesky_inplace

    r, rows = random_triangles((), n, dtype), gaussian((steps, n), dtype, 1)
    new_r, new_rows = r.copy(), rows.copy()
    lower, columns = new_r.T, list(new_rows[..., None])  # views by columns, as hyhound wants them

    def loop() -> np.ndarray:
        new_r[...], new_rows[...] = r, rows
        for column in columns:
            update_cholesky_inplace(lower, column)
        return new_r

    def scan(r: Any, rows: Any) -> Any:
        return lax.scan(lambda r, row: (jh.r_update(r, row), None), r, rows)[0]

    calls = [jitted(scan, r, rows), loop]
    for name, call in zip(("r_update", "hyhound"), calls, strict=True):
        require_gram(name, call(), r, rows)
    return calls


def rank_one_inputs(n: int, dtype: str) -> list[np.ndarray]:
    q, r = map(np.asarray, jh.qr(gaussian((n, n), dtype)))
    return [q, r, gaussian((n,), dtype, 1), gaussian((n,), dtype, 2)]


def rank_one(peer: str, n: int, dtype: str) -> Calls:
    q, r, u, v = rank_one_inputs(n, dtype)
    a = q @ r + np.outer(u, v.conj())
    calls = [jitted(jh.qr_update, q, r, u, v)]
    if peer == "afresh":  # The peer is given the new matrix for nothing.
        calls.append(jitted(jnp.linalg.qr, a))
    else:  # SciPy is fastest with Q by columns; R is tried both ways.
        for order in "CF":
            factors = np.asfortranarray(q), np.array(r, order=order)
            calls.append(partial(scipy.linalg.qr_update, *factors, u, v, check_finite=False))
    for name, call in zip(("qr_update", peer, peer), calls, strict=False):
        require_qr(name, a, call())
    return calls


def rows(short: bool) -> Iterable[Row]:
    n, batch = (16, 32) if short else (512, 4096)
    one, stack = f"{n} × {n}", '`jnp.linalg.qr` of the stack, mode "r"'
    yield Row(f"add a row to one {one} triangle", stack, partial(adding_rows, stacked, (), n, 1))
    yield Row(
        f"add 8 rows to {batch} 8 × 8 triangles",
        stack,
        partial(adding_rows, stacked, (batch,), 8, 8),
    )
    yield Row(
        f"add a row to one real {n // 8} × {n // 8} triangle",
        "`lax.linalg.cholesky_update`",
        partial(adding_rows, cholesky_update, (), n // 8, 1),
        harness.DTYPES[:2],
    )
    if importlib.util.find_spec("hyhound"):
        for size in (n // 4, n // 2, n):
            work, calls = (
                f"200 steps of one row, {size} × {size}",
                partial(one_row_a_step, 200, size),
            )
            yield Row(work, "hyhound, in place", calls, harness.DTYPES[:2])
    yield Row(f"rank-one update, {one}", "`jnp.linalg.qr` afresh", partial(rank_one, "afresh", n))
    yield Row(f"rank-one update, {one}", "`scipy.linalg.qr_update`", partial(rank_one, "SciPy", n))


def growth(short: bool, rounds: int = 5) -> str:
    """A Markdown table of milliseconds in float32 by n, and the power of n that fits them."""
    sizes = (16, 32) if short else (128, 256, 512, 1024, 2048)
    calls: dict[tuple[str, int], Callable[[], Any]] = {}
    for n in sizes:
        r, row = random_triangles((), n, "float32"), gaussian((1, n), "float32", 1)
        calls["r_update", n] = jitted(jh.r_update, r, row)
        larger = calls["r_update", n]()
        require_gram("r_update", larger, r, row)
        calls["r_downdate", n] = jitted(jh.r_downdate, larger, row)
        require_close("r_downdate", calls["r_downdate", n](), r, 1e-5)
        q, r, u, v = rank_one_inputs(n, "float32")
        calls["qr_update", n] = jitted(jh.qr_update, q, r, u, v)
        require_qr("qr_update", q @ r + np.outer(u, v), calls["qr_update", n]())
    times = interleave(calls, rounds)
    table = [["ms at n =", *map(str, sizes), "power of n"]]
    for name in dict.fromkeys(name for name, _ in times):
        seconds = [times[name, n] for n in sizes]
        power = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        table.append([f"`{name}`", *(harness.figure(1e3 * t) for t in seconds), f"{power:.2f}"])
    return harness.markdown(table)


if __name__ == "__main__":
    harness.run_alone(rows)
