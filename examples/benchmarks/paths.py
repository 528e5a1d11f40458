"""The paper's kinds and paths, and the complete Q, beside the same work with `jnp.linalg.qr`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, Shape, gaussian, jitted, label

import jaxheap as jh

Calls = Sequence[Callable[[], object]]
PEER = "`jnp.linalg.qr`"
COMPLEX = ("complex64", "complex128")


def factorisation(shape: Shape, options: dict[str, Any], dtype: str) -> Calls:
    a = gaussian(shape, dtype)
    peer = partial(jnp.linalg.qr, mode=options.get("mode", "reduced"))
    calls = [jitted(partial(jh.qr, **options), a), jitted(peer, a)]
    for name, call in zip(("jaxheap", PEER), calls, strict=True):
        harness.require_qr(name, a, call())
    return calls


def pushforward(qr: Callable[..., Any], a: jax.Array, da: jax.Array) -> Any:
    return jax.jvp(qr, (a,), (da,))


def derivative(forward: bool, shape: Shape, options: dict[str, Any], dtype: str) -> Calls:
    """The gauges differ, so each side is checked by itself: dA = dQ·R + Q·dR with Q kept unitary,
    and the gradient against that tangent."""
    a, da = gaussian(shape, dtype), gaussian(shape, dtype, 1)
    tolerance, calls = np.finfo(dtype).eps ** 0.5, []
    peer = partial(jnp.linalg.qr, mode=options.get("mode", "reduced"))
    sides: dict[str, Any] = {"jaxheap": partial(jh.qr, **options), PEER: peer}
    for name, qr in sides.items():
        function = partial(pushforward, qr)
        chunked = name == PEER and len(a) > 1
        jvp = jitted(harness.in_chunks(function) if chunked else function, a, da)
        (q, r), (dq, dr) = jax.device_get(jvp())
        harness.require_close(name, dq @ r + q @ dr, da, 30 * tolerance)
        if forward:
            calls.append(jvp)
            continue
        targets = [gaussian(x.shape, dtype, 2) for x in (q, r)]
        calls.append(jitted(harness.gradient_of(qr), a, *targets))
        terms = [
            2 * (x - t).conj() * dx for x, t, dx in zip((q, r), targets, (dq, dr), strict=True)
        ]
        found = np.asarray(calls[-1]()) * da
        error = sum(x.real.sum(axis=(1, 2)) for x in (*terms, -found))
        if not np.all(abs(error) <= 30 * tolerance * np.linalg.norm(found, axis=(1, 2))):
            raise SystemExit(f"{name} is wrong: its gradient and its tangent disagree")
    return calls


def rows(short: bool) -> Iterator[Row]:
    def sized(*shapes: Shape) -> Sequence[Shape]:
        """The shapes, or a tiny one of the first's proportions."""
        _, m, n = shapes[0]
        return [(2, 3, 3 * n // m)] if short else shapes

    for path in ("strong", "tree"):
        for kind in ("positive", "G"):
            name = f"{path} path" + ("" if kind == "positive" else f", kind {kind}")
            for shape in sized((1024, 16, 16), (1, 400, 400), (1, 100_000, 16)):
                calls = partial(factorisation, shape, {"path": path, "kind": kind})
                yield Row(f"{name}, {label(shape)}", PEER, calls)

    derivatives: list[tuple[str, dict[str, Any], Sequence[str], Sequence[Shape]]] = [
        ("kind M, complex", {"kind": "M"}, COMPLEX, [(4096, 8, 8), (1, 400, 400)]),
        ("kind G, complex", {"kind": "G"}, COMPLEX, [(1024, 16, 16), (1, 400, 400)]),
        ("complete", {"mode": "complete"}, harness.DTYPES, [(2048, 12, 6), (1, 400, 200)]),
    ]
    for forward in (False, True):
        for name, options, dtypes, shapes in derivatives[: 1 if short and forward else None]:
            for shape in sized(*shapes):
                work = f"{'jvp' if forward else 'gradient'}, {name}, {label(shape)}"
                yield Row(work, PEER, partial(derivative, forward, shape, options), dtypes)


if __name__ == "__main__":
    harness.run_alone(rows)
