"""The solvers, pivoting and damping against jnp's and SciPy's routines in JAX."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import harness
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from harness import Row, Shape, gaussian, jitted, label, require_close, require_qr

import jaxheap as jh

Calls = Sequence[Callable[[], object]]
Solver = Callable[..., jax.Array]


def by_qr(a: jax.Array, b: jax.Array) -> jax.Array:
    q, r = jnp.linalg.qr(a)
    return jsl.solve_triangular(r, q.conj().mT @ b)


def by_svd(a: jax.Array, b: jax.Array) -> jax.Array:
    return jax.vmap(lambda a, b: jnp.linalg.lstsq(a, b)[0])(a, b)


def system(shape: Shape, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    return gaussian(shape, dtype), gaussian((*shape[:2], 1), dtype, 1)


def double(x: np.ndarray) -> np.ndarray:
    return x.astype(np.result_type(x, np.float64))


def checked(calls: Calls, expected: np.ndarray, a: np.ndarray) -> Calls:
    """The calls, if their first results are right where the condition number is fair."""
    conditions = np.linalg.cond(a[: len(expected)])
    fair = conditions <= max(1e3, conditions.min())
    tolerance = 100 * conditions[fair].max() * np.finfo(a.dtype).eps
    for call in calls:
        require_close(
            "a solution", np.asarray(call())[: len(fair)][fair], expected[fair], tolerance
        )
    return calls


def solutions(solvers: Sequence[Solver], shape: Shape, dtype: str) -> Calls:
    a, b = system(shape, dtype)
    expected = np.linalg.pinv(double(a[:64])) @ b[:64]
    return checked([jitted(solver, a, b) for solver in solvers], expected, a)


def by_reflectors(a: jax.Array, b: jax.Array) -> jax.Array:
    reflectors, taus = jnp.linalg.qr(a, mode="raw")
    projected = jax.lax.linalg.ormqr(reflectors.T, taus, b, transpose=True)
    return jsl.solve_triangular(reflectors.T[: len(taus)], projected[: len(taus)])


def stored_solutions(dummies: bool, shape: Shape, dtype: str) -> Calls:
    """Factors and one solution a step, for Gaussian columns or an intercept and dummy variables."""
    (a, b), (_, m, n) = system(shape, dtype), shape
    if dummies:
        groups = np.random.default_rng(0).permuted(np.broadcast_to(np.arange(m), shape[:2]), axis=1)
        a = np.eye(n, dtype=dtype)[groups % n]
        a[..., 0] = 1
    solvers = lambda a, b: jh.factorize(a).solve(b), by_reflectors
    calls = [jitted(in_steps(solver), a, b) for solver in solvers]
    return checked(calls, np.linalg.pinv(double(a)) @ b, a)


def gradients(shape: Shape, dtype: str) -> Calls:
    """Of ‖x‖²/2, in the matrix."""
    a, b = system(shape, dtype)

    def gradient(solver: Solver) -> Solver:
        def loss(a: jax.Array, b: jax.Array) -> jax.Array:
            x = solver(a, b)
            return (x * x.conj()).real.sum() / 2

        return jax.grad(loss)

    inverse = np.linalg.pinv(double(a[:64]))
    x = inverse @ b[:64]
    v = inverse.conj().mT @ x
    expected = (b[:64] - a[:64] @ x).conj() @ (inverse @ v).mT - v.conj() @ x.mT
    return checked([jitted(gradient(solver), a, b) for solver in (jh.lstsq, by_qr)], expected, a)


def pivoted_qr(shape: Shape, dtype: str) -> Calls:
    a = gaussian(shape, dtype)
    peer = partial(jsl.qr, mode="economic", pivoting=True)
    calls = [jitted(qr, a) for qr in (partial(jh.qr, pivoting=True), peer)]
    for call in calls:
        *factors, p = call()
        require_qr("a pivoted QR", np.take_along_axis(a, np.asarray(p)[:, None], 2), factors)
    return calls


def with_factors(function: Callable[..., Any], factors: Any, *arrays: Any) -> Callable[[], Any]:
    compiled, inputs = jax.jit(function), jax.device_put((factors, *arrays))
    return lambda: jax.block_until_ready(compiled(*inputs))


def new_damping(shape: Shape, dtype: str) -> Calls:
    """The peer keeps its factors too, and factorises R above λI."""
    (a, b), n = system(shape, dtype), shape[2]

    def peer(factors: Any, b: jax.Array, damping: jax.Array) -> jax.Array:
        q, r = factors
        top = jnp.concatenate([r, q.conj().mT @ b], axis=2)
        bottom = jnp.broadcast_to(damping * jnp.eye(n, n + 1, dtype=r.dtype), top.shape)
        both = jnp.linalg.qr(jnp.concatenate([top, bottom], axis=1), mode="r")
        return jsl.solve_triangular(both[:, :n, :n], both[:, :n, n:])

    calls = [
        with_factors(lambda f, b, damping: f.solve(b, damping=damping), jh.factorize(a), b, 2.0),
        with_factors(peer, jnp.linalg.qr(a), b, 2.0),
    ]
    adjoint = double(a[:64]).conj().mT
    return checked(calls, np.linalg.solve(adjoint @ a[:64] + 4 * np.eye(n), adjoint @ b[:64]), a)


def applications(shape: Shape, dtype: str) -> Calls:
    """Qᴴb for the complete Q, checked by the lengths of its two parts."""
    (a, b), n = system(shape, dtype), shape[2]
    reflectors, taus = jnp.linalg.qr(a, mode="raw")
    calls = [
        with_factors(lambda f, b: f.apply_qh(b), jh.factorize(a), b),
        with_factors(
            lambda f, b: jax.lax.linalg.ormqr(*f, b, transpose=True), (reflectors.mT, taus), b
        ),
    ]
    fit = a @ (np.linalg.pinv(double(a)) @ b)
    expected = np.linalg.norm([fit, b - fit], axis=2).swapaxes(0, 1)
    for call in calls:
        parts = [np.linalg.norm(x, axis=1) for x in np.split(np.asarray(call()), [n], axis=1)]
        require_close("Qᴴb", np.stack(parts, axis=1), expected, 100 * np.finfo(dtype).eps)
    return calls


def factorizations(pivoting: bool, shape: Shape, dtype: str) -> Calls:
    """One a step, as R and an implicit Q. Both are checked by the diagonal of R."""
    a = gaussian(shape, dtype)
    peer = (
        partial(jsl.qr, mode="r", pivoting=True) if pivoting else partial(jnp.linalg.qr, mode="raw")
    )
    ours = partial(jh.factorize, pivoting=pivoting)
    calls = [jitted(partial(jax.lax.map, function), a) for function in (ours, peer)]
    found, expected = (np.abs(np.diagonal(r, 0, 1, 2)) for r in (calls[0]().r, calls[1]()[0]))
    require_close("the diagonal of R", found, expected, 100 * np.finfo(dtype).eps)
    return calls


def by_pivoted_qr(a: jax.Array, b: jax.Array) -> jax.Array:
    q, r, order = jsl.qr(a, mode="economic", pivoting=True)
    return jsl.solve_triangular(r, q.conj().T @ b)[jnp.argsort(order)]


def in_steps(solver: Solver) -> Solver:
    return lambda a, b: jax.lax.map(lambda pair: solver(*pair), (a, b))


def rows(short: bool) -> Iterable[Row]:
    def row(work: str, shape: Shape, peer: str, calls: Callable[[Shape, str], Calls]) -> Row:
        shape = (2, 3, 3 if shape[1] == shape[2] else 2) if short else shape
        return Row(f"{work}, {label(shape)}", peer, partial(calls, shape))

    svd, qr, lu = (
        "`vmap(jnp.linalg.lstsq)`",
        "`jnp.linalg.qr` and a triangular solve",
        "`jnp.linalg.solve`",
    )
    yield row("`lstsq`", (4096, 16, 8), svd, partial(solutions, [jh.lstsq, by_svd]))
    for shape in (4096, 16, 8), (1, 4000, 300):
        yield row("`lstsq`", shape, qr, partial(solutions, [jh.lstsq, by_qr]))
    yield row("gradient of `lstsq`", (2048, 24, 6), qr, gradients)
    for shape in (16384, 4, 4), (1, 512, 512):
        yield row("`solve`", shape, lu, partial(solutions, [jh.solve, jnp.linalg.solve]))
    geqp3 = "`jax.scipy.linalg.qr(pivoting=True)`"
    for shape in (4096, 8, 8), (256, 32, 32), (1, 400, 400):
        yield row("pivoted `qr`", shape, geqp3, pivoted_qr)
    pivoted = partial(jh.lstsq, pivoting=True)
    yield row("pivoted `lstsq`", (2048, 24, 6), svd, partial(solutions, [pivoted, by_svd]))
    steps = 16, 2000, 12
    stepwise = partial(solutions, [in_steps(pivoted), in_steps(by_pivoted_qr)])
    yield row("pivoted `lstsq`, one a step", steps, f"{geqp3} and a triangular solve", stepwise)
    raw = '`jnp.linalg.qr(mode="raw")`'
    yield row("`factorize`, one a step", steps, raw, partial(factorizations, False))
    yield row("pivoted `factorize`, one a step", steps, geqp3, partial(factorizations, True))
    reflected = f"{raw}, `ormqr` and a triangular solve"
    for dummies, work in (False, "`factorize` and a solve"), (True, "the same on dummy variables"):
        yield row(f"{work}, one a step", steps, reflected, partial(stored_solutions, dummies))
    for shape in (2048, 24, 6), (1, 1000, 300):
        yield row("a new damping", shape, "`jnp.linalg.qr` of R above λI", new_damping)
        yield row("`apply_qh` on a vector", shape, "`lax.linalg.ormqr`", applications)


if __name__ == "__main__":
    harness.run_alone(rows)
