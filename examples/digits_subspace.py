"""Learn the subspace that holds most of the variance of handwritten digits, through `jh.qr`.

The parameter is a free matrix, and its Q is the orthonormal basis. Several restarts train at once
under `vmap`. The SVD gives the optimum to compare with.

The images ship with scikit-learn. They are the test set of "Optical Recognition of Handwritten
Digits" by E. Alpaydin and C. Kaynak (1998), from the UCI Machine Learning Repository.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from tqdm import trange

import jaxheap as jh


def captured(weights: Array, covariance: Array) -> Array:
    """The share of the variance that lies in the span of the columns of `weights`."""
    basis = jh.qr(weights).Q
    return jnp.sum(basis * (covariance @ basis)) / jnp.trace(covariance)


def train(covariance: Array, dimensions: int, restarts: int, steps: int) -> Array:
    """The share that each restart captures after training."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps))
    each_restart = jax.vmap(jax.value_and_grad(captured), in_axes=(0, None))

    @jax.jit
    def step(weights: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
        shares, gradients = each_restart(weights, covariance)
        updates, state = optimizer.update(-gradients, state)
        return optax.apply_updates(weights, updates), state, shares

    weights = jax.random.normal(jax.random.key(0), (restarts, len(covariance), dimensions))
    state = optimizer.init(weights)
    for _ in (progress := trange(steps, desc="training")):
        weights, state, shares = step(weights, state)
        progress.set_postfix_str(f"captured {np.max(np.asarray(shares)):.2%}", refresh=False)
    return step(weights, state)[2]


def method_in_use() -> str:
    """What method="auto" runs on the default device."""
    info = jh.native_info()
    if jax.default_backend() != "cpu":
        return f"pure JAX (on {jax.default_backend()})"
    return f"native ({info.isa})" if info.available else f"pure JAX ({info.reason})"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--short", action="store_true", help="fewer restarts and steps")
    dimensions = 10
    restarts, steps = (4, 300) if parser.parse_args(argv).short else (16, 1000)

    images = load_digits().data
    centred = images - images.mean(axis=0)
    variances = np.linalg.svd(centred, compute_uv=False) ** 2
    optimum = variances[:dimensions].sum() / variances.sum()
    shares = np.asarray(train(jnp.asarray(centred.T @ centred), dimensions, restarts, steps))

    print(f"{len(images)} images of {images.shape[1]} pixels, {dimensions} dimensions")
    print(f"method: {method_in_use()}")
    print(f"variance captured, optimum from the SVD: {optimum:.4%}")
    for name, share in [("best", shares.max()), ("worst", shares.min())]:
        print(
            f"variance captured, {name} of {restarts} restarts: {share:.4%} "
            f"({share / optimum:.3%} of the optimum)"
        )


if __name__ == "__main__":
    main()
