"""LAPACK's QR as an oracle, and as the source of factors to update."""

import jax.numpy as jnp
import numpy as np

from .matrices import gaussian


def positive_qr(a):
    """LAPACK's reduced QR in double precision, with the phases of diag(R) moved into Q."""
    q, r = np.linalg.qr(np.asarray(a, np.result_type(a, np.float64)))
    phases = np.sign(np.diagonal(r, axis1=-2, axis2=-1))
    return q * phases[..., None, :], r * phases.conj()[..., None]


def signed_lapack_qr(a):
    q, r = jnp.linalg.qr(a)
    signs = jnp.where(jnp.diagonal(r).real < 0, -1, 1).astype(a.dtype)
    return q * signs, r * signs[:, None]


def lapack_factors(a, mode):
    """Factors whose diagonal has any signs or phases."""
    q, r = np.linalg.qr(a, mode)
    phases = np.sign(gaussian(r.shape[:-1], a.dtype, 7))
    return q * phases[..., None, :], r * phases.conj()[..., None]
