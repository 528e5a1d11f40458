"""The layer: a pytree of real arrays that stands for an orthogonal or unitary matrix."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.arithmetic import matmul_by_parts
from .._core.batching import over_batch
from . import _arguments, _free, _reflection
from ._angles import Product

# These names, their order and the meaning of each leaf are a stored format: see docs/layers.md.
LEAVES = ("free_real", "free_imag", "angles", "phases", "reflection")
SETTINGS = ("in_features", "out_features", "parametrization", "stages", "determinant", "method")


@partial(jax.tree_util.register_dataclass, data_fields=LEAVES, meta_fields=SETTINGS)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Unitary:
    """A linear layer whose weight is orthogonal or unitary for every value of its parameters.

    Make one with `init` or `from_matrix`. It is an immutable pytree whose leaves are real, also
    when the weight is complex, so any optimiser trains it as it is. A rectangular weight has
    orthonormal columns if it is tall, and orthonormal rows if it is wide. The layer is
    differentiable in both modes. Leaves that a layer does not use are None.

    Attributes:
        in_features: The length of an input.
        out_features: The length of an output.
        parametrization: "qr" or "angles".
        stages: The number of heap transforms under "angles"; None under "qr".
        determinant: 1 or −1 if the layer was made with one, and otherwise None.
        method: The method of `qr` that gives the weight.
        free_real: Under "qr", the free matrix's real part, of shape (out_features, in_features).
        free_imag: Its imaginary part, if the layer is complex.
        angles: Under "angles", the rotation angles of one stage after another, in one vector.
        phases: Their phases likewise, if the layer is complex.
        reflection: A scalar in a real, square layer, unless it lacks some stages or has a
            `determinant`. The determinant is 1 if it is zero, and −1 otherwise. Its gradient is
            zero, but weight decay can bring it to zero.

    Example:
        >>> layer = jh.nn.Unitary.init(jax.random.key(0), 3, dtype=jnp.complex64)
        >>> y = layer(jnp.array([1.0, 2.0, 2.0]))
        >>> print(f"{jnp.linalg.norm(y):.3f}")
        3.000
        >>> print(layer.adjoint(y).real.round(3))
        [1. 2. 2.]
    """

    in_features: int
    out_features: int
    parametrization: str
    stages: int | None
    # Earlier pickles lack these two, and read the defaults.
    determinant: int | None = None
    method: str = "auto"
    free_real: Array | None = None
    free_imag: Array | None = None
    angles: Array | None = None
    phases: Array | None = None
    reflection: Array | None = None

    @classmethod
    def init(
        cls,
        key: Array,
        in_features: int,
        out_features: int | None = None,
        *,
        dtype: DTypeLike = jnp.float32,
        parametrization: str = "qr",
        stages: int | None = None,
        determinant: int | None = None,
        method: str = "auto",
    ) -> "Unitary":
        """A layer with a random weight, from the Haar distribution.

        With fewer than all the stages of "angles", only the first `stages` columns (rows, if wide)
        are Haar.

        Args:
            key: One PRNG key. Use `jax.vmap` over keys for a stack of layers.
            in_features: The length of an input.
            out_features: The length of an output; by default `in_features`.
            dtype: The weight's dtype: real for an orthogonal layer, complex for a unitary one.
            parametrization: "qr" takes Q of the positive QR of a free matrix, and trains best.
                "angles" is a product of heap transforms, applied without forming the matrix.
            stages: For "angles", how many heap transforms. With n the larger number of features
                and k the smaller, the default is all min(n − 1, k), which reach every weight.
                Each costs O(n) parameters, and O(n) work for a vector.
            determinant: For a real, square layer, 1 or −1. It is static, so no optimiser or cast
                can change it. With None it is drawn at random and kept in the leaf `reflection`,
                or is 1 if the layer lacks some stages.
            method: For "qr", the method of `qr`. It is static, and changes the weight only by
                rounding. "householder" suits a large layer on a GPU.

        Raises:
            TypeError: If `key` is not a PRNG key, a count is not an integer, `dtype` is not a
                floating or complex type, or `determinant` is not a static number.
            ValueError: If a count is out of range, an option is not one of the above, `stages` is
                given with "qr" or `method` with "angles", or `determinant` is not ±1 or is given
                for a complex or rectangular layer.
            RuntimeError: If `method="native"` and the kernel is unavailable.

        Example:
            >>> key = jax.random.key(0)
            >>> jh.nn.Unitary.init(key, 8, parametrization="angles", stages=2).angles.shape
            (13,)
        """
        key, dtype = _arguments.one_key(key), _arguments.weight_dtype(dtype)
        n_in = _arguments.features("in_features", in_features)
        n_out = n_in if out_features is None else _arguments.features("out_features", out_features)
        blank = cls._blank((n_out, n_in), dtype, parametrization, stages, determinant, method)
        return _sample(blank, key, dtype)

    @classmethod
    def from_matrix(
        cls,
        u: ArrayLike,
        *,
        parametrization: str = "qr",
        determinant: int | None = None,
        method: str = "auto",
    ) -> "Unitary":
        """The layer whose weight is `u`, in the dtype of `u`.

        max|UᴴU − I| may be √ε of the dtype. A matrix that was widened from a lower precision may
        keep that error: √ε of float32, or 2ε of float16 or bfloat16. The layer's weight is unitary
        to its own precision in any case.

        Args:
            u: Shape (..., out_features, in_features), with orthonormal columns, or rows if it is
                wide. Leading axes give a stack of layers. Integers and booleans promote to floats.
            parametrization: "qr" or "angles", as in `init`. An "angles" layer gets all its stages.
            determinant: As in `init`. It must be that of `u`, and of every matrix in a stack.
            method: As in `init`.

        Raises:
            TypeError: If `u` is not an array of a supported dtype, or `determinant` is not a
                static number.
            ValueError: If `u` is not a matrix, an option is not one that `init` takes, or `u` is
                not unitary or has the other determinant. Under `jit` or `vmap` values cannot
                raise, so the layer of such a matrix is all NaN instead.

        Example:
            >>> swap = jh.nn.Unitary.from_matrix([[0, 1], [1, 0]], parametrization="angles")
            >>> print(swap(jnp.array([3.0, 4.0])).round(3))
            [4. 3.]
        """
        u, unitary = _arguments.unitary_matrix(u)
        shape = u.shape[-2], u.shape[-1]
        blank = cls._blank(shape, u.dtype, parametrization, None, determinant, method)
        layer, valid = _recover(blank, u, unitary)
        _arguments.require_determinant(blank.determinant, valid)
        return layer

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the weight. The leaves have its real counterpart."""
        real = checks.result_dtype(*self._leaves.values())
        if not self._is_complex:
            return real
        return np.dtype(np.complex128 if real.itemsize == 8 else np.complex64)

    def matrix(self) -> Array:
        """The weight W, of shape (out_features, in_features), or (..., out, in) for a stack.

        Every call of a "qr" layer computes W. In a loop, such as an RNN's, take it once outside.

        Raises:
            ValueError: If the leaves' shapes do not fit the layer.

        Example:
            >>> jh.nn.Unitary.init(jax.random.key(0), 5, 2).matrix().shape
            (2, 5)
        """
        self._stack_shape()
        return _matrix(self)

    def __call__(self, x: ArrayLike) -> Array:
        """`x @ W.T`, from shape (..., in_features) to (..., out_features).

        The result has the common dtype of x and W.

        Raises:
            TypeError: If `x` is not an array of a supported dtype.
            ValueError: If its last axis has the wrong length, or the layer is a stack: apply a
                stack with `jax.vmap` or `jax.lax.scan`.
        """
        return _apply(self, self._input("x", x, "in_features"), False)

    def adjoint(self, y: ArrayLike) -> Array:
        """`y @ W.conj()`, from shape (..., out_features) to (..., in_features).

        It undoes the layer if that is square or tall. The errors are those of a call.

        Example:
            >>> layer = jh.nn.Unitary.init(jax.random.key(0), 2, 5)
            >>> print(layer.adjoint(layer(jnp.array([3.0, 4.0]))).round(3))
            [3. 4.]
        """
        return _apply(self, self._input("y", y, "out_features"), True)

    def __repr__(self) -> str:
        fields = [f"{name}={getattr(self, name)!r}" for name in self._settings]
        for name, x in self._leaves.items():
            is_array = hasattr(x, "dtype") and hasattr(x, "shape")
            fields.append(f"{name}={x.dtype}{list(x.shape)}" if is_array else f"{name}={x!r}")
        return f"Unitary({', '.join(fields)})"

    @classmethod
    def _blank(
        cls,
        shape: tuple[int, int],
        dtype: np.dtype,
        parametrization: str,
        stages: int | None,
        determinant: int | None,
        method: str,
    ) -> "Unitary":
        """The settings, without leaves."""
        return cls(
            in_features=shape[1],
            out_features=shape[0],
            parametrization=parametrization,
            stages=_arguments.stage_count(stages, parametrization, shape),
            determinant=_arguments.static_determinant(determinant, shape, dtype.kind == "c"),
            method=_arguments.qr_method(method, parametrization),
        )

    def _with(self, leaves: dict[str, Array], dtype: np.dtype) -> "Unitary":
        """The layer with these leaves, in the real counterpart of `dtype`."""
        cast: dict = {name: x.astype(jnp.finfo(dtype).dtype) for name, x in leaves.items()}
        return replace(self, **self._stored(cast))

    def _stored(self, by_leaf: dict[str, Any]) -> dict[str, Any]:
        """Without `reflection`, if a static determinant takes its place."""
        unused = None if self.determinant is None else "reflection"
        return {name: x for name, x in by_leaf.items() if name != unused}

    @property
    def _settings(self) -> tuple[str, ...]:
        """The names of the settings, without those that are left at their defaults."""
        unset = {"determinant": self.determinant is None, "method": self.method == "auto"}
        return tuple(x for x in SETTINGS if not unset.get(x))

    @property
    def _leaves(self) -> dict[str, Array]:
        return {name: x for name in LEAVES if (x := getattr(self, name)) is not None}

    @property
    def _is_complex(self) -> bool:
        return self.free_imag is not None or self.phases is not None

    @property
    def _is_wide(self) -> bool:
        return self.out_features < self.in_features

    def _product(self, is_complex: bool) -> Product:
        columns, rows = sorted((self.in_features, self.out_features))
        return Product(rows, columns, self.stages or 0, is_complex, self.determinant)

    def _stack_shape(self) -> tuple[int, ...]:
        """The leaves' leading axes. A wrong checkpoint or tree map is caught here."""
        features = self.out_features, self.in_features
        _arguments.static_determinant(self.determinant, features, self._is_complex)
        if self.parametrization == "qr":
            wanted = self._stored(_free.shapes(features, self._is_complex))
        else:
            wanted = self._stored(self._product(self._is_complex).shapes())
        found = {name: jnp.shape(x) for name, x in self._leaves.items()}
        name, shape = next(iter(wanted.items()))
        stack = found.get(name, ())[: -len(shape)]
        fits = found == {name: stack + shape for name, shape in wanted.items()}
        if not fits or any(map(jnp.iscomplexobj, self._leaves.values())):
            raise ValueError(
                f"the layer's leaves must be real arrays of shapes {wanted}, after any stack "
                f"axes; got {self!r}"
            )
        return stack

    def _input(self, name: str, value: ArrayLike, axis: str) -> Array:
        if isinstance(value, Unitary):
            raise TypeError(
                f"{name} must be an array; got a layer. Optax calls a tree of labels or a mask if "
                "it is callable, as a layer is: pass `lambda _: tree` in its place. "
                'See "Masks and labels in optax" in the manual\'s page on layers.'
            )
        x, length = checks.as_array(name, value, (axis,)), getattr(self, axis)
        if x.shape[-1] != length:
            raise ValueError(
                f"{name} must have length {axis}={length} on its last axis; got shape {x.shape}"
            )
        if stack := self._stack_shape():
            raise ValueError(
                f"the layer must be a single one; got a stack of shape {stack}. "
                "Apply a stack with jax.vmap or jax.lax.scan."
            )
        return x


@partial(jax.jit, static_argnums=2)
def _sample(blank: Unitary, key: Array, dtype: np.dtype) -> Unitary:
    if blank.parametrization == "qr":
        shape = blank.out_features, blank.in_features
        leaves = _free.sample(key, shape, checks.working_dtype(dtype), blank.method)
    else:
        leaves = blank._product(dtype.kind == "c").sample(key, checks.working_dtype(dtype))
    return blank._with(leaves, dtype)


@jax.jit
def _recover(blank: Unitary, u: Array, unitary: Array) -> tuple[Unitary, Array]:
    """The layer, and which of the matrices it can stand for. The others' leaves are NaN."""

    def one(u: Array, valid: Array) -> tuple[dict[str, Array], Array]:
        if blank.parametrization == "qr":
            leaves = _free.recover(u, blank.method)
        else:
            tall = jnp.conj(u).T if blank._is_wide else u
            leaves = blank._product(jnp.iscomplexobj(u)).recover(tall)
        if blank.determinant is not None:
            valid &= _reflection.determinant(leaves, None) == blank.determinant
        return {name: checks.nan_where(~valid, x) for name, x in leaves.items()}, valid

    leaves, valid = over_batch(one, [checks.widen(u, u.dtype), unitary], [2, 0])
    return blank._with(leaves, u.dtype), valid


def _widened(layer: Unitary, dtype: np.dtype) -> Unitary:
    """The layer in the precision that a result of `dtype` is computed in."""
    return layer._with(layer._leaves, checks.working_dtype(dtype))


@jax.jit
def _matrix(layer: Unitary) -> Array:
    if layer._stack_shape():
        return jax.vmap(_matrix)(layer)
    if layer.parametrization == "qr":
        leaves = _widened(layer, layer.dtype)._leaves
        return _free.weight(leaves, layer.determinant, layer.method).astype(layer.dtype)
    identity = jnp.eye(min(layer.in_features, layer.out_features), dtype=layer.dtype)
    if layer._is_wide:
        return jnp.conj(_apply(layer, identity, True))
    return _apply(layer, identity, False).T


@partial(jax.jit, static_argnums=2)
def _apply(layer: Unitary, x: Array, adjoint: bool) -> Array:
    dtype = checks.result_dtype(x, jnp.zeros((), layer.dtype))
    layer, x = _widened(layer, dtype), checks.widen(x, dtype)
    if layer.parametrization == "qr":
        weight = _matrix(layer).astype(x.dtype)
        return matmul_by_parts(x, jnp.conj(weight) if adjoint else weight.T).astype(dtype)
    product = layer._product(layer._is_complex)
    return product.apply(layer._leaves, x, adjoint=adjoint != layer._is_wide).astype(dtype)
