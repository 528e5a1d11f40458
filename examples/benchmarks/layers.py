"""Measure `jh.nn.Unitary` against other ways to keep a weight unitary. Prints Markdown tables.

speed   Forward pass and gradient, beside peers in JAX and, if it is installed, PyTorch.
stages  Time and memory of "angles" with few stages, beside "qr".
fit     How well each parametrisation fits a random 16×16 matrix with Adam.
drift   max|UᴴU − I| in single precision over a long training run.
"""

import argparse
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax  # type: ignore[import-untyped, unused-ignore]
from jax import Array, lax
from timing import interleave
from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]

import jaxheap as jh
from jaxheap._core.arithmetic import matmul_by_parts

INPUTS = 128
Row = Sequence[str]


def gaussian(shape: tuple[int, ...], dtype: str, seed: int = 0) -> np.ndarray:
    real, imag = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imag if dtype.startswith("complex") else real).astype(dtype)


def squared_norm(x: Array) -> Array:
    return (x * x.conj()).real.sum()


def cayley(a: Array) -> Array:
    """(I + S)⁻¹(I − S) for S = A − Aᴴ, as 2(I + S)⁻¹ − I, whose gradient is cheaper."""
    identity = jnp.eye(len(a), dtype=a.dtype)
    return 2 * inverse(identity + a - a.conj().T) - identity


@jax.custom_jvp
def inverse(a: Array) -> Array:
    return jnp.linalg.inv(a)


inverse.defjvps(lambda da, result, _: -matmul_by_parts(matmul_by_parts(result, da), result))

MAPS: dict[str, Callable[[Array], Array]] = {
    "Cayley": cayley,
    "Cayley by `solve`": lambda a: jnp.linalg.solve(
        jnp.eye(len(a), dtype=a.dtype) + a - a.conj().T,
        jnp.eye(len(a), dtype=a.dtype) - a + a.conj().T,
    ),
    "`expm`": lambda a: jax.scipy.linalg.expm(a - a.conj().T),
    "`jnp.linalg.qr`": lambda a: jnp.linalg.qr(a)[0],
}


class Peer(NamedTuple):
    """A layer whose weight is a function of a free matrix, stored in real parts like ours, and
    applied by the same real products."""

    parts: tuple[Array, ...]
    function: Any

    @staticmethod
    def init(name: str, n: int, dtype: str, seed: int = 0) -> "Peer":
        a = gaussian((n, n), dtype, seed) / (2 * n**0.5)
        parts = (a.real, a.imag) if np.iscomplexobj(a) else (a,)
        return Peer(jax.device_put(parts), jax.tree_util.Partial(MAPS[name]))

    def matrix(self) -> Array:
        return self.function(lax.complex(*self.parts) if len(self.parts) == 2 else self.parts[0])

    def __call__(self, x: Array) -> Array:
        return matmul_by_parts(x, self.matrix().T)


def ours(n: int, dtype: str, seed: int = 0, **options: Any) -> jh.nn.Unitary:
    return jh.nn.Unitary.init(jax.random.key(seed), n, dtype=dtype, **options)


def jax_step(layer: Any, n: int, dtype: str) -> tuple[Callable[[], object], int]:
    """A blocking call that gives a loss and its gradient, and the bytes of scratch it needs."""
    x, y = jax.device_put([gaussian((INPUTS, n), dtype, seed) for seed in (1, 2)])
    step = jax.jit(jax.value_and_grad(lambda layer, x, y: squared_norm(layer(x) - y)))
    compiled = step.lower(layer, x, y).compile()
    memory: Any = compiled.memory_analysis()
    return lambda: jax.block_until_ready(compiled(layer, x, y)), memory.temp_size_in_bytes


def torch_steps(n: int, dtype: str) -> dict[str, Callable[[], object]]:
    """The same call for PyTorch's maps, without the extra product of its trivialisation."""
    if importlib.util.find_spec("torch") is None:
        return {}
    import torch

    x, y = (torch.from_numpy(gaussian((INPUTS, n), dtype, seed)) for seed in (1, 2))

    def step(layer: torch.nn.Module) -> object:
        error = layer(x) - y
        return torch.autograd.grad((error * error.conj()).real.sum(), list(layer.parameters()))

    steps: dict[str, Callable[[], object]] = {}
    for name in ["cayley", "matrix_exp"] + ["householder"] * (not x.is_complex()):
        layer = torch.nn.Linear(n, n, bias=False, dtype=x.dtype)
        torch.nn.utils.parametrizations.orthogonal(
            layer, orthogonal_map=name, use_trivialization=False
        )
        steps[f"PyTorch `{name}`"] = partial(step, layer)
    return steps


def speed(short: bool) -> Iterator[Row]:
    cases = [(n, dtype) for dtype in ("float32", "complex64") for n in (64, 256)]
    cases = [(2, "float32")] if short else cases
    columns = []
    for n, dtype in tqdm(cases, desc="speed"):
        peers = {name: Peer.init(name, n, dtype) for name in (["Cayley"] if short else MAPS)}
        layers: dict[str, Any] = {"`jh.nn.Unitary`": ours(n, dtype), **peers}
        calls = {name: jax_step(layer, n, dtype)[0] for name, layer in layers.items()}
        columns.append(interleave(calls | torch_steps(n, dtype), rounds=1 if short else 9))
    yield ["ms", *(f"{dtype}, n = {n}" for n, dtype in cases)]
    for name in columns[0]:
        yield [name, *(f"{1e3 * c[name]:.2f}" if name in c else "n/a" for c in columns)]
    ratios = [min(others) / own for own, *others in (c.values() for c in columns)]
    yield ["**speed-up over the fastest peer**", *(f"**{ratio:.2f}×**" for ratio in ratios)]


def stages(short: bool) -> Iterator[Row]:
    yield ["n", "layer", "parameters", "time (ms)", "scratch memory (MB)"]
    for n, counts in tqdm([(2, [1])] if short else [(64, [4, 63]), (1024, [4, 32])], desc="stages"):
        layers = {"qr": ours(n, "float32")}
        for count in counts:
            options = {"parametrization": "angles", "stages": count}
            layers[f"angles, stages={count}"] = ours(n, "float32", 0, **options)
        steps = {name: jax_step(layer, n, "float32") for name, layer in layers.items()}
        times = interleave({name: step[0] for name, step in steps.items()}, 1 if short else 5)
        for name, layer in layers.items():
            size = sum(x.size for x in jax.tree.leaves(layer))
            megabytes = steps[name][1] / 1e6
            yield [str(n), name, f"{size:,}", f"{1e3 * times[name]:.2f}", f"{megabytes:.2f}"]


def descend(layer: Any, loss: Callable, optimizer: Any, steps: int) -> tuple[Any, Array]:
    """The trained layer, and the loss before each step."""

    def step(carry: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], Array]:
        layer, state = carry
        value, gradient = jax.value_and_grad(loss)(layer, number)
        updates, state = optimizer.update(gradient, state, layer)
        return (optax.apply_updates(layer, updates), state), value

    (layer, _), values = lax.scan(step, (layer, optimizer.init(layer)), jnp.arange(steps))
    return layer, values


def fit(short: bool) -> Iterator[Row]:
    """Each row has the rate, of those tried, with the least median error at the end."""
    n, steps, seeds = (2, 200, 2) if short else (16, 1500, 10)

    @jax.jit
    def errors(layer: Any, target: Array, rate: float) -> Array:
        return descend(
            layer, lambda f, _: squared_norm(f.matrix() - target), optax.adam(rate), steps
        )[1]

    def target(layer: Any, dtype: str, seed: int) -> np.ndarray:
        """Haar-distributed; if real, then among those with the layer's determinant."""
        u = np.array(ours(n, dtype, seeds + seed).matrix())
        if dtype == "float64":
            u[0] *= np.sign(np.linalg.det(u @ np.asarray(layer.matrix())))
        return u

    makers: dict[str, Callable] = {
        "qr": ours,
        "angles": partial(ours, parametrization="angles"),
        "Cayley": partial(Peer.init, "Cayley"),
        "`expm`": partial(Peer.init, "`expm`"),
    }
    cases = [(dtype, name) for dtype in ("complex128", "float64") for name in makers]
    yield ["dtype", "layer", "rate", "runs that reach 1e-8", "median least error", "median last"]
    with jax.enable_x64(True):
        for dtype, name in tqdm(cases[:1] if short else cases, desc="fit"):
            layers = [makers[name](n, dtype, seed) for seed in range(seeds)]
            problems = [(f, target(f, dtype, seed)) for seed, f in enumerate(layers)]
            runs = {
                rate: np.array([errors(*problem, rate) for problem in problems])
                for rate in (0.01, 0.03, 0.1)
            }
            rate = min(runs, key=lambda rate: np.median(runs[rate][:, -1]))
            least, last = runs[rate].min(axis=1), runs[rate][:, -1]
            reached = f"{np.sum(least < 1e-8)} of {seeds}"
            yield [dtype, name, str(rate), reached, *(f"{np.median(e):.0e}" for e in (least, last))]


def drift(short: bool) -> Iterator[Row]:
    """Regression on fresh noisy batches, so that the gradient never dies away."""
    n, steps = (2, 100) if short else (128, 10_000)

    @jax.jit
    def trained(layer: jh.nn.Unitary, target: Array, decay: float) -> Array:
        def loss(layer: jh.nn.Unitary, number: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), number)
            x, noise = jax.random.normal(key, (2, 4, n), layer.dtype)
            return squared_norm(layer(x) - x @ target.T - noise)

        return descend(layer, loss, optax.adamw(1e-2, weight_decay=decay), steps)[0].matrix()

    decays = (0.0, 0.1)
    yield ["dtype", *(f"weight decay {decay:g}" for decay in decays)]
    for dtype in tqdm(["float32"] if short else ["float32", "complex64"], desc="drift"):
        layer, target = ours(n, dtype), ours(n, dtype, 1).matrix()
        weights = [np.asarray(trained(layer, target, decay), np.complex128) for decay in decays]
        yield [dtype, *(f"{np.abs(u.conj().T @ u - np.eye(n)).max():.1e}" for u in weights)]


def main() -> None:
    tables = {table.__name__: table for table in (speed, stages, fit, drift)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", nargs="?", default="speed", choices=tables)
    parser.add_argument("--short", action="store_true", help="tiny sizes, to check that it runs")
    arguments = parser.parse_args()
    header, *rows = tables[arguments.table](arguments.short)
    print(f"jax {jax.__version__}, {jh.native_info()}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
