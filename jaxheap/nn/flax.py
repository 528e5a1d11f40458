"""The layer as a Flax NNX module. It needs the extra `jaxheap[flax]`."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import _unitary

try:
    from flax import nnx
except ModuleNotFoundError as error:
    if error.name != "flax":
        raise
    raise ModuleNotFoundError(
        "jaxheap.nn.flax needs Flax: install the extra, jaxheap[flax]", name="flax"
    ) from None

__all__ = ["Unitary"]


class Unitary(nnx.Module):
    """`jaxheap.nn.Unitary` as a module, with a variable of the same name for each leaf.

    The variables are `nnx.Param`s, but for `reflection`, which is not trained. The arguments and
    errors are those of `jaxheap.nn.Unitary.init`, with the key drawn from `rngs.params`.

    Example:
        >>> from flax import nnx
        >>> from jaxheap.nn.flax import Unitary
        >>> Unitary(3, 5, rngs=nnx.Rngs(0))(jnp.ones((7, 3))).shape
        (7, 5)
    """

    # A module stores these two only if they are not the defaults.
    determinant: int | None = None
    method: str = "auto"

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        *,
        dtype: DTypeLike = jnp.float32,
        parametrization: str = "qr",
        stages: int | None = None,
        determinant: int | None = None,
        method: str = "auto",
        rngs: nnx.Rngs,
    ) -> None:
        if not isinstance(rngs, nnx.Rngs):
            raise TypeError(f"rngs must be an nnx.Rngs, such as nnx.Rngs(0); got {rngs!r:.60}")
        layer = _unitary.Unitary.init(
            rngs.params(),
            in_features,
            out_features,
            dtype=dtype,
            parametrization=parametrization,
            stages=stages,
            determinant=determinant,
            method=method,
        )
        self._adopt(layer)

    @classmethod
    def from_matrix(
        cls,
        u: ArrayLike,
        *,
        parametrization: str = "qr",
        determinant: int | None = None,
        method: str = "auto",
    ) -> "Unitary":
        """The module whose weight is `u`: see `jaxheap.nn.Unitary.from_matrix`."""
        layer = _unitary.Unitary.from_matrix(
            u, parametrization=parametrization, determinant=determinant, method=method
        )
        n_in, n_out = layer.in_features, layer.out_features
        # Flax sets a module up only through its constructor. Run that without sampling a weight.
        module = nnx.eval_shape(
            lambda: cls(
                n_in,
                n_out,
                dtype=layer.dtype,
                parametrization=parametrization,
                determinant=layer.determinant,
                method=method,
                rngs=nnx.Rngs(0),
            )
        )
        module._adopt(layer)
        return module

    def matrix(self) -> Array:
        """The weight W, of shape (out_features, in_features)."""
        return self._layer().matrix()

    def __call__(self, x: ArrayLike) -> Array:
        """`x @ W.T`, from shape (..., in_features) to (..., out_features)."""
        return self._layer()(x)

    def adjoint(self, y: ArrayLike) -> Array:
        """`y @ W.conj()`, from shape (..., out_features) to (..., in_features)."""
        return self._layer().adjoint(y)

    def _adopt(self, layer: _unitary.Unitary) -> None:
        for name in layer._settings:
            setattr(self, name, getattr(layer, name))
        for name, leaf in layer._leaves.items():
            setattr(self, name, nnx.Variable(leaf) if name == "reflection" else nnx.Param(leaf))

    def _layer(self) -> _unitary.Unitary:
        leaves = {name: getattr(self, name)[...] for name in _unitary.LEAVES if hasattr(self, name)}
        settings = {name: getattr(self, name) for name in _unitary.SETTINGS}
        return _unitary.Unitary(**settings, **leaves)
