"""Detect QPSK symbols sent over thousands of 4×4 complex channels, by QR under `vmap`.

The receiver sees y = Hs + noise. With H = QR, Qᴴy = Rs + noise is triangular, so the last symbol
can be decided alone, and cancelled from the rows above it, and so on upwards. Factoring H stacked
on σI instead gives the minimum mean square error (MMSE) version.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from benchmarks.timing import interleave
from jax import Array, lax
from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]

import jaxheap as jh

ANTENNAS = 4
QR = Callable[[Array], Any]
QRS: dict[str, QR] = {"jh.qr": jh.qr, "jnp.linalg.qr": jnp.linalg.qr}


def decide(z: Array) -> Array:
    """The nearest QPSK symbol."""
    return lax.complex(jnp.sign(z.real), jnp.sign(z.imag)) * 0.5**0.5


def zero_forcing(h: Array, y: Array, sigma: Array) -> Array:
    return decide(jh.solve(h, y))


def cancellation(h: Array, y: Array, sigma: Array, qr: QR = jh.qr) -> Array:
    q, r = qr(h)
    z, symbols = (q[: len(y)].conj() * y[:, None]).sum(axis=0), []
    for k in reversed(range(ANTENNAS)):
        symbols.append(decide(z[k] / r[k, k].real))
        z -= r[:, k] * symbols[-1]
    return jnp.stack(symbols[::-1])


def mmse_cancellation(h: Array, y: Array, sigma: Array) -> Array:
    return cancellation(jnp.vstack([h, sigma * jnp.eye(ANTENNAS, dtype=h.dtype)]), y, sigma)


def over_channels(detector: Callable[..., Array]) -> Callable[..., Array]:
    return jax.jit(jax.vmap(detector, in_axes=(0, 0, None)))


def transmit(rng: np.random.Generator, count: int, snr: float) -> tuple[np.ndarray, tuple]:
    """Symbols, and what the receiver knows: Rayleigh channels, their outputs and the noise level.

    `snr` is the ratio of signal power to noise power at one receiving antenna, in decibels.
    """

    def gaussian(*shape: int) -> np.ndarray:
        return (rng.normal(size=(count, *shape, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64)

    sigma = np.float32((ANTENNAS / 10 ** (snr / 10)) ** 0.5)
    symbols = rng.choice([-1, 1], (count, ANTENNAS, 2)) @ [1, 1j] / 2**0.5
    h = gaussian(ANTENNAS, ANTENNAS)
    y = np.einsum("cij,cj->ci", h, symbols.astype(np.complex64)) + sigma * gaussian(ANTENNAS)
    return symbols, jax.device_put((h, y, sigma))


def bit_error_rate(detected: np.ndarray, sent: np.ndarray) -> float:
    return float(np.mean([detected.real * sent.real <= 0, detected.imag * sent.imag <= 0]))


def zero_forcing_theory(snr: np.ndarray) -> np.ndarray:
    """After zero forcing on a square channel, each stream sees plain Rayleigh fading."""
    per_bit = 10 ** (snr / 10) / (2 * ANTENNAS)
    return (1 - np.sqrt(per_bit / (1 + per_bit))) / 2


def milliseconds(functions: dict[str, Callable], operands: tuple, rounds: int) -> dict[str, float]:
    def run(function: Callable) -> None:
        jax.block_until_ready(function(*operands))

    seconds = interleave({name: partial(run, f) for name, f in functions.items()}, rounds)
    return {name: 1e3 * value for name, value in seconds.items()}


def plot(
    snrs: np.ndarray, rates: dict[str, list], times: dict[str, dict], count: int, path: str
) -> None:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=(3, 2), layout="constrained"
    )
    for name, values in rates.items():
        left.semilogy(snrs, values, marker="o", label=name)
    left.semilogy(snrs, zero_forcing_theory(snrs), "k:", label="zero forcing, in theory")
    left.set(xlabel="signal-to-noise ratio (dB)", ylabel="bit error rate")
    left.set_title(f"QPSK over {ANTENNAS}×{ANTENNAS} Rayleigh channels")
    left.legend()
    for shift, name in zip((-0.2, 0.2), QRS, strict=True):
        heights = [row[name] for row in times.values()]
        bars = right.bar(np.arange(len(times)) + shift, heights, 0.4, label=name)
        right.bar_label(bars, fmt="%.1f")
    right.set_xticks(range(len(times)), list(times))
    right.set(ylabel="milliseconds", title=f"Time for {count:,} channels")
    right.margins(y=0.25)
    right.legend(ncols=2)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer channels and noise levels")
    parser.add_argument("--output", default="mimo_detection.png", help="where to save the plot")
    arguments = parser.parse_args()
    count, batches, spacing, rounds = (4096, 1, 15, 1) if arguments.short else (16384, 20, 5, 9)

    detectors = {
        "zero forcing": over_channels(zero_forcing),
        "cancellation": over_channels(cancellation),
        "MMSE cancellation": over_channels(mmse_cancellation),
    }
    rng, snrs = np.random.default_rng(0), np.arange(0, 31, spacing)
    rates: dict[str, list] = {name: [0.0] * len(snrs) for name in detectors}
    for i in tqdm(np.repeat(range(len(snrs)), batches), desc="batches of channels"):
        sent, received = transmit(rng, count, snrs[i])
        for name, detect in detectors.items():
            rates[name][i] += bit_error_rate(np.asarray(detect(*received)), sent) / batches
    print(f"| SNR (dB) | zero forcing, in theory | {' | '.join(rates)} |\n|---|---|---|---|---|")
    for snr, *row in zip(snrs, zero_forcing_theory(snrs), *rates.values(), strict=True):
        print(f"| {snr} | {' | '.join(f'{rate:.2e}' for rate in row)} |")

    peer = over_channels(partial(cancellation, qr=jnp.linalg.qr))
    whole = {"jh.qr": detectors["cancellation"], "jnp.linalg.qr": peer}
    alone: dict[str, Callable] = {name: jax.jit(jax.vmap(qr)) for name, qr in QRS.items()}
    times = {
        "QR alone": milliseconds(alone, received[:1], rounds),
        "QR and cancellation": milliseconds(whole, received, rounds),
    }
    print(f"\n| {count:,} channels | `jh.qr` | `jnp.linalg.qr` | speed-up |\n|---|---|---|---|")
    for name, pair in times.items():
        ours, theirs = pair.values()
        print(f"| {name} | {ours:.2f} ms | {theirs:.2f} ms | {theirs / ours:.1f}× |")
    same = np.mean(np.asarray(peer(*received)) == np.asarray(whole["jh.qr"](*received)))
    print(f"\nThe two QRs give the same decision for {same:.3%} of the symbols.")
    plot(snrs, rates, times, count, arguments.output)


if __name__ == "__main__":
    main()
