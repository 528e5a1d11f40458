"""Unitary layers with random leaves, and their weights worked out in NumPy."""

import jax
import jax.extend
import numpy as np

import jaxheap as jh

from .lapack import positive_qr
from .matrices import dagger


def layer_weight(layer):
    """The weight, one 2×2 rotation at a time, as docs/layers.md defines it."""
    wide = layer.out_features < layer.in_features
    layer = jax.tree.map(lambda x: np.asarray(x, np.float64), layer)
    if layer.parametrization == "qr":
        free = layer.free_real + (0 if layer.free_imag is None else 1j * layer.free_imag)
        q = dagger(positive_qr(dagger(free))[0]) if wide else positive_qr(free)[0]
        if layer.reflection is not None:
            q[:, -1] *= np.sign(np.linalg.det(q)) * (-1 if layer.reflection else 1)
        return q
    k, n = sorted((layer.in_features, layer.out_features))
    h = np.eye(n, dtype=float if layer.phases is None else complex)
    angles, phases = list(layer.angles), [] if layer.phases is None else list(layer.phases)
    for stage in range(layer.stages):
        z = h[stage:]
        own = [angles.pop(0) for _ in z[1:]]
        for row in z if phases else ():
            row *= np.exp(-1j * phases.pop(0))
        for d in (2**level for level in range(n)):
            for i in range(0, len(z) - d, 2 * d):
                c, s = np.cos(own[i + d - 1]), np.sin(own[i + d - 1])
                z[[i, i + d]] = np.array([[c, -s], [s, c]]) @ z[[i, i + d]]
    if phases:
        h[-1] *= np.exp(-1j * phases.pop())
    if layer.reflection:
        h[-1] *= -1
    assert not angles and not phases
    return h[:k] if wide else dagger(h[:k])


def random_layer(n_in, n_out, dtype, parametrization, stages=None, seed=0, stack=()):
    """A layer with Gaussian leaves, made without compiling anything."""
    template = jax.eval_shape(
        lambda: jh.nn.Unitary.init(
            jax.random.key(0),
            n_in,
            n_out,
            dtype=dtype,
            parametrization=parametrization,
            stages=stages,
        )
    )
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.standard_normal(stack + x.shape).astype(x.dtype), template)
