"""Functions of A that do not depend on what A = QR leaves open, with closed-form derivatives.

Each has `tangent(a, da)`, and `gradient(a, w)` of Re Σ W∘F, in double precision by NumPy, for
batches. The projector and the positive factors need full rank.
"""

from typing import NamedTuple

import jax
import numpy as np

from .lapack import positive_qr
from .matrices import dagger, gaussian
from .precision import double, eps


def lengths(a):
    """Of the columns, as a row; 1 for a zero column."""
    norms = np.linalg.norm(double(a), axis=-2, keepdims=True)
    return np.where(norms == 0, 1, norms)


def condition(a):
    """That of the leading min(m, n) columns, in units that give them length 1."""
    values = np.linalg.svd((double(a) / lengths(a))[..., : min(a.shape[-2:])], compute_uv=False)
    return np.maximum(values[..., 0], 1) / np.maximum(values[..., -1], 1e-300)


def _pinv(a):
    return np.linalg.pinv(double(a) / lengths(a), rcond=0) / lengths(a).mT


def _lower(x):
    return np.tril(x, -1) + np.eye(x.shape[-1]) * x / 2


class Gram:
    """AᴴA."""

    @staticmethod
    def tangent(a, da):
        return dagger(double(a)) @ da + dagger(da) @ double(a)

    @staticmethod
    def gradient(a, w):
        return double(a).conj() @ (w + dagger(double(w)))


class Rejector:
    """I − AA⁺, the projector on the span of a complete Q's extra columns."""

    @staticmethod
    def tangent(a, da):
        half = (np.eye(a.shape[-2]) - a @ _pinv(a)) @ da @ _pinv(a)
        return -half - dagger(half)

    @staticmethod
    def gradient(a, w):
        return -(_pinv(a) @ (w.mT + double(w).conj()) @ (np.eye(a.shape[-2]) - a @ _pinv(a))).mT


class PositiveQ:
    """The reduced Q whose R has a positive diagonal, for A that is not wide."""

    @staticmethod
    def tangent(a, da):
        q = positive_qr(a)[0]
        moved = da @ _pinv(a) @ q
        x = dagger(q) @ moved
        return moved + q @ (_lower(x) - dagger(_lower(x)) - x)

    @staticmethod
    def gradient(a, w):
        q = positive_qr(a)[0]
        b = q.mT @ w
        return (q.conj() @ (_lower(b - dagger(b)) - b) + w) @ (_pinv(a) @ q).mT


class Derivatives(NamedTuple):
    tangent: np.ndarray
    gradient: np.ndarray


def direction(a):
    """A tangent of length 1 in the units of each column."""
    return (gaussian(a.shape, a.dtype, 1) * lengths(a) / a.shape[-2] ** 0.5).astype(a.dtype)


def differentiate(function, a, da, weights):
    """Both modes in one program, for a function of one matrix to a list of arrays.

    Each array is the only one that its loss sees. Returns `Derivatives` for each.
    """

    def one(a, da, weights):
        tangents = jax.jvp(function, (a,), (da,))[1]
        pullbacks = [jax.vjp(lambda a, i=i: function(a)[i], a)[1] for i in range(len(weights))]
        gradients = [pullback(w)[0] for pullback, w in zip(pullbacks, weights, strict=True)]
        return list(map(Derivatives, tangents, gradients))

    return jax.device_get(jax.jit(jax.vmap(one))(a, da, weights))


def assert_each_within(names, what, errors, bounds):
    """Errors, of shape (matrices, ...), in the largest entry of each. NaN fails."""
    errors = np.abs(errors).reshape(len(names), -1).max(axis=1)
    ratios = errors / np.broadcast_to(bounds, errors.shape)
    bad = ~(ratios <= 1)
    assert not bad.any(), (
        what,
        [f"{x}: {y:.2g}" for x, y in zip(names[bad], ratios[bad], strict=True)],
    )


def forward_error(a):
    """What forward mode may lose, as it cannot see the loss: ε times the condition number, and
    the half of the digits at which a choice is held still."""
    return eps(a.dtype) * condition(a) + eps(a.dtype) ** 0.5


def assert_gram(names, a, da, w, found, forward=slice(None), gain=1):
    """Reverse mode is right to rounding at any condition. `forward` chooses the matrices that
    were not reached from worse ones, whose condition forward mode would feel. `gain` is the
    condition number of a matrix on the way that reverse mode feels too."""
    scale = lengths(a)
    terms = scale @ (np.abs(w) + np.abs(w).mT)
    assert_each_within(
        names,
        "Gram, reverse",
        (found.gradient - Gram.gradient(a, w)) / terms,
        16 * gain * eps(a.dtype),
    )
    # Harmful columns are skipped from a condition number of about 1/(24ε) on. Several errors add.
    errors = (found.tangent - Gram.tangent(a, da)) / (scale.mT * scale)
    bounds = np.minimum(4 * forward_error(a), 0.25)
    assert_each_within(names[forward], "Gram, forward", errors[forward], bounds[forward])


def assert_at_full_rank(names, form, a, da, w, found, cancels=False):
    """Where A has full rank, derivatives are of the size of the condition number κ, and have a
    relative error of εκ. Elsewhere they are finite. If a choice `cancels` only between two
    calls, then neither sees that, and reverse mode loses as much as forward mode."""
    assert_each_within(names, "finite", np.isnan(found.gradient) | np.isinf(found.gradient), 0.5)
    assert_each_within(names, "finite", ~np.isfinite(found.tangent), 0.5)
    full = condition(a) < 0.01 / eps(a.dtype)
    assert full.mean() > 0.3
    names, a, da, w, tangent, gradient = (x[full] for x in (names, a, da, w, *found))
    size = condition(a) * np.linalg.norm(w, axis=(1, 2))
    error = forward_error(a) if cancels else 4 * eps(a.dtype) * condition(a)
    errors = (gradient - form.gradient(a, w)) * lengths(a)
    assert_each_within(names, f"{form.__name__}, reverse", errors, 4 * error * size)
    errors = tangent - form.tangent(a, da)
    assert_each_within(
        names, f"{form.__name__}, forward", errors, 4 * forward_error(a) * condition(a)
    )
