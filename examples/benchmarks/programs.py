"""Whole programs that factorise one matrix per step of a scan, with the same source on each side.

Beside each stands its limit: how fast it would be if the QR did nothing.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from harness import command_line, figure, gaussian, jitted, markdown, require_close
from jax import Array, lax
from timing import interleave

import jaxheap as jh


class Library(NamedTuple):
    qr: Callable[..., Any]
    solve_triangular: Callable[..., Array]


def free_qr(a: Array, mode: str = "reduced") -> Any:
    """Arrays of the factors' shapes. They read all of a, so the work that makes it still runs."""
    n = a.shape[1]
    r = a[:n] + a[-n:]
    return r if mode == "r" else (a, r)


LIBRARIES = {
    "jaxheap": Library(jh.qr, jh.solve_triangular),
    "JAX": Library(jnp.linalg.qr, jax.scipy.linalg.solve_triangular),
    "free": Library(free_qr, jh.solve_triangular),
}


def filter_likelihood(
    library: Library, motion: Array, sensor: Array, push: Array, noise: Array, data: Array
) -> Array:
    """Of a square-root Kalman filter, up to a constant. `push` and `noise` are triangular roots."""
    p, n = sensor.shape

    def step(belief: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        mean = motion @ belief[0]
        root = library.qr(jnp.vstack([belief[1] @ motion.T, push]), "r")
        r = library.qr(jnp.block([[noise, jnp.zeros((p, n))], [root @ sensor.T, root]]), "r")
        white = library.solve_triangular(r[:p, :p], y - sensor @ mean, trans="T")
        density = -white @ white / 2 - jnp.log(jnp.abs(jnp.diag(r)[:p])).sum()
        return (mean + white @ r[:p, p:], r[p:, p:]), density

    return lax.scan(step, (jnp.zeros(n), jnp.eye(n)), data)[1].sum()


def lyapunov_exponents(library: Library, jacobians: Array) -> Array:
    def step(q: Array, jacobian: Array) -> tuple[Array, Array]:
        q, r = library.qr(jacobian @ q)
        return q, jnp.log(jnp.abs(jnp.diag(r)))

    return lax.scan(step, jnp.eye(jacobians.shape[1]), jacobians)[1].mean(axis=0)


def sweep(library: Library, sites: Array) -> Array:
    """Makes a matrix product state left-orthonormal. The result depends on each Q and R, but not on
    their signs: the logarithm of the norm, plus each Q's weight on the first physical state."""
    bond = sites.shape[1]

    def step(carried: Array, site: Array) -> tuple[Array, Array]:
        q, r = library.qr((carried @ site).reshape(2 * bond, bond))
        norm = jnp.sqrt((r * r.conj()).real.sum())
        return r / norm, jnp.log(norm) + (q * q.conj()).real[::2].sum()

    return lax.scan(step, jnp.eye(bond, dtype=sites.dtype), sites)[1].sum()


def gradient(program: Callable[..., Array]) -> Callable[..., Array]:
    """In the first array."""
    return jax.grad(program, argnums=1)


def many(program: Callable[..., Array]) -> Callable[..., Array]:
    return lambda library, *arrays: jax.vmap(partial(program, library))(*arrays)


def filter_model(n: int, p: int, steps: int, batch: tuple[int, ...] = ()) -> list[np.ndarray]:
    shapes = (n, n), (p, n), (n, n), (p, p), (steps, p)
    motion, sensor, push, noise, data = (
        gaussian(batch + shape, "float64", seed) for seed, shape in enumerate(shapes)
    )
    roots = [np.eye(x.shape[-1]) + np.triu(x) / (4 * x.shape[-1]) for x in (push, noise)]
    return [0.9 * np.linalg.qr(motion).Q, sensor, *roots, data]


class Program(NamedTuple):
    work: str
    function: Callable[..., Array]
    steps: int
    inputs: Callable[[int], list[np.ndarray]]


def programs() -> Iterator[Program]:
    def stack(dtype: str, *shape: int) -> Callable[[int], list[np.ndarray]]:
        return lambda steps: [gaussian((steps, *shape), dtype)]

    for n, p, steps in (4, 2, 2000), (12, 4, 1000), (40, 10, 200):
        work, model = f"filter of {n} states and {p} outputs", partial(filter_model, n, p)
        yield Program(work, filter_likelihood, steps, model)
        yield Program(f"gradient of the {work}", gradient(filter_likelihood), steps, model)
    work, model = "gradient of 64 filters of 6 and 3", partial(filter_model, 6, 3, batch=(64,))
    yield Program(f"{work}, under `vmap`", many(gradient(filter_likelihood)), 100, model)
    yield Program("Lyapunov exponents, 40 × 40", lyapunov_exponents, 500, stack("float64", 40, 40))
    yield Program("sweep at χ = 16", sweep, 200, stack("complex128", 16, 32))
    yield Program(
        "gradient of a sweep at χ = 64", gradient(sweep), 20, stack("complex128", 64, 128)
    )


def table(chosen: Iterable[Program], rounds: int, short: bool) -> str:
    """Speed over the same program with `jnp.linalg.qr` and `jax.scipy`, in double precision."""
    rows = [["work", "speed over JAX", "with a free QR", "jaxheap's µs a step"]]
    for work, function, steps, inputs in chosen:
        steps = 3 if short else steps
        arrays = inputs(steps)
        calls = {name: jitted(partial(function, x), *arrays) for name, x in LIBRARIES.items()}
        ours, theirs = (np.reshape(calls[name](), (1, -1)) for name in ("jaxheap", "JAX"))
        require_close(work, ours, theirs, np.finfo(np.float64).eps ** 0.5)
        t = interleave(calls, rounds)
        figures = t["JAX"] / t["jaxheap"], t["JAX"] / t["free"], 1e6 * t["jaxheap"] / steps
        rows.append([work, *map(figure, figures)])
    return markdown(rows)


if __name__ == "__main__":
    arguments = command_line()
    selection = [x for x in programs() if arguments.words in x.work]
    print(table(selection, arguments.rounds, arguments.short))
