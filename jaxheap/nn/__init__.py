"""Orthogonal and unitary layers. The Flax NNX module is in `jaxheap.nn.flax`."""

from ._unitary import Unitary

__all__ = ["Unitary"]

Unitary.__module__ = __name__  # so that pickles name it by its public path
