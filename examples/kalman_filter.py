"""Fit the noise levels of a square-root Kalman filter by gradient, from a zero covariance.

A target moves in the plane, pushed by random accelerations, and its position is measured with
noise. The filter keeps a root S of the covariance, P = SᵀS, and each step adds rows to a triangle
with `jh.r_update`. The start is known exactly, and two accelerations drive four states, so the
first triangles are singular. The gradient is still exact. A plain Kalman filter checks the result.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.stats import multivariate_normal, norm
from tqdm import trange

import jaxheap as jh

# The state is (x, y, velocity in x, velocity in y), and a step takes one unit of time.
MOTION = np.eye(4) + np.eye(4, k=2)
PUSH = np.vstack([np.eye(2) / 2, np.eye(2)])
SENSOR = np.eye(2, 4)
TRUE_NOISE = {"push in x": 0.2, "push in y": 0.5, "sensor in x": 1.5, "sensor in y": 0.7}

Belief = tuple[Array, Array]


def simulate(length: int) -> np.ndarray:
    """Measurements of a target that starts at rest at the origin."""
    noise = np.random.default_rng(0).standard_normal((length, 4)) * list(TRUE_NOISE.values())
    state, measurements = np.zeros(4), []
    for row in noise:
        state = MOTION @ state + PUSH @ row[:2]
        measurements.append(SENSOR @ state + row[2:])
    return np.array(measurements)


def square_root_filter(log_noise: Array, measurements: Array) -> Array:
    """The log-likelihood of the measurements, without forming a covariance."""
    push, sensor = map(jnp.diag, jnp.exp(log_noise).reshape(2, 2))

    def step(belief: Belief, measurement: Array) -> tuple[Belief, Array]:
        mean, root = belief
        mean = jnp.dot(MOTION, mean)
        root = jnp.vstack([root @ MOTION.T, push @ PUSH.T])
        # The new triangle holds the innovation's root, the gain, and the updated root.
        r = jh.r_update(jnp.pad(sensor, (0, 4)), jnp.hstack([root @ SENSOR.T, root]))
        white = jh.solve_triangular(r[:2, :2], measurement - SENSOR @ mean, trans="T")
        log_density = jnp.sum(norm.logpdf(white) - jnp.log(jnp.diag(r)[:2]))
        return (mean + white @ r[:2, 2:], r[2:, 2:]), log_density

    return lax.scan(step, (jnp.zeros(4), jnp.zeros((4, 4))), measurements)[1].sum()


def plain_filter(log_noise: Array, measurements: Array) -> Array:
    """The same log-likelihood by the textbook recursion for the covariance."""
    push, sensor = map(jnp.diag, jnp.exp(2 * log_noise).reshape(2, 2))

    def step(belief: Belief, measurement: Array) -> tuple[Belief, Array]:
        mean, covariance = belief
        mean = jnp.dot(MOTION, mean)
        covariance = jnp.dot(MOTION, covariance) @ MOTION.T + PUSH @ push @ PUSH.T
        spread = SENSOR @ covariance @ SENSOR.T + sensor
        gain = jnp.linalg.solve(spread, SENSOR @ covariance).T
        belief = mean + gain @ (measurement - SENSOR @ mean), covariance - gain @ spread @ gain.T
        return belief, jnp.asarray(multivariate_normal.logpdf(measurement, SENSOR @ mean, spread))

    return lax.scan(step, (jnp.zeros(4), jnp.zeros((4, 4))), measurements)[1].sum()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--short", action="store_true", help="fewer measurements and steps")
    length, steps = (300, 100) if parser.parse_args(argv).short else (2000, 300)
    measurements = jnp.asarray(simulate(length))

    likelihood = jax.jit(jax.value_and_grad(square_root_filter))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    update = jax.jit(optimizer.update)
    start = log_noise = jnp.zeros(4)
    state = optimizer.init(log_noise)
    for _ in (progress := trange(steps, desc="fitting")):
        value, gradient = likelihood(log_noise, measurements)
        updates, state = update(-gradient, state)
        log_noise = optax.apply_updates(log_noise, updates)
        progress.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)

    for (name, true), fitted in zip(TRUE_NOISE.items(), np.exp(log_noise), strict=True):
        print(f"{name}: fitted {fitted:.3f}, true {true:.3f}")
    plain = jax.jit(jax.value_and_grad(plain_filter))
    for name, function in [("square-root", likelihood), ("plain", plain)]:
        print(f"log-likelihood, {name} filter: {function(log_noise, measurements)[0]:.10f}")
    ours, theirs = likelihood(start, measurements)[1], plain(start, measurements)[1]
    difference = jnp.linalg.norm(ours - theirs) / jnp.linalg.norm(theirs)
    print(f"relative difference of their gradients at the first guess: {difference:.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
