"""Learn how fast an adaptive filter should forget, by gradient through the whole recursion.

An unknown echo path drifts, and recursive least squares tracks it: each sample fades the triangle
by the forgetting factor and adds one row with `jh.r_update`. A filter that forgets slowly lags
behind the drift, and one that forgets quickly follows the noise. The gradient of the prediction
error finds the balance. A search over a grid, and a fresh recording, check it.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from tqdm import trange

import jaxheap as jh

TAPS, NOISE, DRIFT = 8, 0.3, 0.01
FIRST_GUESS = 2000.0


def record(length: int, seed: int) -> tuple[Array, np.ndarray]:
    """Rows of the last few inputs followed by the echo, and the true taps at each time."""
    rng = np.random.default_rng(seed)
    inputs = np.lib.stride_tricks.sliding_window_view(rng.standard_normal(length + TAPS - 1), TAPS)
    taps = 0.7 ** np.arange(TAPS) + DRIFT * rng.standard_normal((length, TAPS)).cumsum(axis=0)
    echo = (inputs * taps).sum(axis=1) + NOISE * rng.standard_normal(length)
    return jnp.asarray(np.column_stack([inputs, echo])), taps


def track(memory: Array | float, rows: Array) -> Array:
    """The taps as estimated before each sample, with a forgetting factor of 1 − 1/memory."""
    fade = jnp.sqrt(1 - 1 / memory)

    def step(r: Array, row: Array) -> tuple[Array, Array]:
        # With the echo as a last column, the triangle holds both sides of the least-squares system.
        taps = solve_triangular(r[:-1, :-1], r[:-1, -1])
        return jh.r_update(fade * r, row), taps

    return lax.scan(step, jnp.eye(TAPS + 1) * NOISE, rows)[1]


def prediction_error(log_memory: Array, rows: Array) -> Array:
    """The mean square of what the filter fails to cancel, once it has settled."""
    predictions = (track(jnp.exp(log_memory), rows) * rows[:, :-1]).sum(axis=1)
    return jnp.mean((rows[:, -1] - predictions)[10 * TAPS :] ** 2)


def plot(grid: np.ndarray, errors: np.ndarray, path: np.ndarray, length: int, output: str) -> None:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=(2, 3), layout="constrained"
    )
    left.loglog(grid, errors, color="gray", label="search over a grid")
    left.loglog(*path.T, ".", color="C0", label="gradient steps")
    left.loglog(*path[0], "o", color="C1", label="first guess")
    left.loglog(*path[-1], "*", color="C2", markersize=14, label="learned")
    left.axhline(NOISE**2, color="k", linestyle=":", label="noise alone")
    left.set(xlabel="memory, 1 / (1 − forgetting factor)", ylabel="mean square prediction error")
    left.set_yticks(ticks := [0.1, 0.2, 0.5, 1], map(str, ticks))
    left.minorticks_off()
    left.set_title("Learning the forgetting factor")
    left.legend()

    rows, taps = record(length, seed=1)
    for name, memory, color in [("first guess", path[0, 0], "C1"), ("learned", path[-1, 0], "C2")]:
        right.plot(track(memory, rows)[:, 0], color=color, label=f"{name}: memory {memory:.0f}")
    right.plot(taps[:, 0], "k", linewidth=1, label="true")
    right.set(xlabel="sample", ylabel="first tap", title="Tracking a fresh recording")
    right.set_ylim(taps[:, 0].min() - 0.3, taps[:, 0].max() + 0.3)
    right.legend()
    figure.savefig(output, dpi=110)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--short", action="store_true", help="a shorter recording")
    parser.add_argument("--output", default="adaptive_filter.png", help="where to save the plot")
    arguments = parser.parse_args(argv)
    length, steps = (1000, 60) if arguments.short else (5000, 60)
    rows, _ = record(length, seed=0)

    error_and_slope = jax.jit(jax.value_and_grad(prediction_error))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.5, b2=0.9)
    log_memory, path = jnp.log(FIRST_GUESS), []
    state = optimizer.init(log_memory)
    for _ in trange(steps, desc="learning"):
        error, slope = error_and_slope(log_memory, rows)
        path.append((float(jnp.exp(log_memory)), float(error)))
        updates, state = optimizer.update(slope, state)
        log_memory = optax.apply_updates(log_memory, updates)

    grid, error_of = np.geomspace(TAPS, 5000, 60), jax.jit(prediction_error)
    errors = np.array([error_of(jnp.log(memory), rows) for memory in grid])
    fresh, _ = record(length, seed=1)
    best = grid[errors.argmin()], errors.min()
    for name, (memory, error) in [("first guess", path[0]), ("learned", path[-1]), ("grid", best)]:
        print(
            f"{name}: forgetting factor {1 - 1 / memory:.4f}, error {error:.4f}, "
            f"on a fresh recording {error_of(jnp.log(memory), fresh):.4f}"
        )
    plot(grid, errors, np.array(path), length, arguments.output)


if __name__ == "__main__":
    main()
