"""The primitive that runs a handler of the C++ kernel on CPU, and its JAX fallback elsewhere.

It makes that choice when it is compiled, for the platform that it is compiled for.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from . import library, unstable
from .batching import as_columns, by_vmap
from .chunks import in_chunks
from .unstable import Lowering, MappedAxis, Shape

_HANDLER_METHODS = ("native", "auto")
Engine = Callable[..., Sequence[Array]]


@dataclass(frozen=True)
class Engines:
    """What "auto" runs in place of the fallback, by the platform that it is compiled for.

    An engine gets the operands with their batch axes, and the attributes. It must neither merge nor
    cut axes that may be sharded.
    """

    cpu: Engine | None = None
    accelerator: Engine | None = None


@dataclass(eq=False, repr=False)
class Kernel:
    """An operation from matrices to matrices. All have the first operand's dtype, but for
    permutations and flags, which are int32.

    Attributes:
        name: The handler is jaxheap_<name>.
        fallback: The operation in pure JAX, on unbatched operands, `method` and the keyword
            attributes. A kernel is differentiated as its fallback.
        shapes: The results' shapes, from the operands' shapes and the attributes.
        integers: How many of the results, at the end, are int32.
        pays: Whether the handler beats the fallback, from the batch size and the operands' shapes.
        by_column: Whether each column of the last operand is treated on its own.
        reuses: The operand whose memory the handler can write its first result in, or None, from
            the operands' whole shapes and the attributes. XLA copies it if it is needed later.
        portable: The engines for "auto" without the handler, if there are any.
        unsharded: An engine that comes before those if the batch is on one device. It may branch on
            all of it.
    """

    name: str
    fallback: Callable[..., Sequence[Array]]
    shapes: Callable[..., Sequence[Shape]]
    integers: int = 0
    pays: Callable[..., bool] = lambda *_: True
    by_column: bool = False
    reuses: Callable[..., int | None] = lambda *_, **__: None
    portable: Engines = field(default_factory=Engines)
    unsharded: Engine | None = None

    def __post_init__(self) -> None:
        # Now, for a program from jax.export or the compilation cache runs without being traced.
        self.target = library.register(self.name)

    def __repr__(self) -> str:
        return self.name

    def __call__(self, *operands: Array, method: str, **attributes: Any) -> Sequence[Array]:
        """Run by `method`: "native" or "auto" for the handler, any other for the fallback."""
        # Under vmap a fallback would gather many right-hand sides, so those always need `_batch`.
        if method not in _HANDLER_METHODS and not self.by_column:
            return self.fallback(*operands, method=method, **attributes)
        return _bind(*operands, kernel=self, method=method, attributes=tuple(attributes.items()))


def _result_types(*operands: Any, kernel: Kernel, method: str, attributes: Any) -> list[Any]:
    shapes = kernel.shapes(*(x.shape[-2:] for x in operands), **dict(attributes))
    dtypes = [operands[0].dtype] * (len(shapes) - kernel.integers)
    dtypes += [np.dtype(np.int32)] * kernel.integers
    return unstable.matrix_types(operands, list(zip(shapes, dtypes, strict=True)))


def _batch(
    axis: MappedAxis, operands: Sequence[Array], dims: Sequence[int | None], **parameters: Any
) -> Sequence[Array]:
    """One batched call."""
    if parameters["kernel"].by_column and all(x is None for x in dims[:-1]) and axis.size != 0:
        # Many right-hand sides share one matrix, which is copied only once for each device.
        (wide,), restore = as_columns(axis, [(operands[-1], dims[-1])])
        shared = [axis.to_front(x, None, wide.shape[0]) for x in operands[:-1]]
        return [restore(*_bind(*shared, wide, **parameters))]
    return _bind(*map(axis.to_front, operands, dims), **parameters)


def _fallback(*operands: Array, kernel: Kernel, method: str, attributes: Any) -> list[Array]:
    return by_vmap(functools.partial(kernel.fallback, method=method, **dict(attributes)), *operands)


def _jvp(operands: Sequence[Array], tangents: Sequence[Array | None], **parameters: Any) -> Any:
    def run(changed: dict[int, Array]) -> list[Array]:
        return _fallback(*(changed.get(i, x) for i, x in enumerate(operands)), **parameters)

    direction = {i: x for i, x in enumerate(tangents) if x is not None}
    return jax.jvp(run, ({i: operands[i] for i in direction},), (direction,))


def _in_jax(
    *operands: Array, kernel: Kernel, method: str, attributes: Any, alone: bool, cpu: bool
) -> list[Array]:
    """`alone` says whether the program runs on one device."""
    engine = kernel.portable.cpu if cpu else kernel.portable.accelerator
    engine = (kernel.unsharded if alone else None) or engine
    if method == "auto" and engine is not None:
        return list(engine(*operands, **dict(attributes)))
    return _fallback(*operands, kernel=kernel, method=method, attributes=attributes)


def _in_jax_chunks(*operands: Array, **parameters: Any) -> list[Array]:
    # Under jit it is traced once, though `in_chunks` first asks for its shapes.
    return in_chunks(jax.jit(functools.partial(_in_jax, **parameters)), *operands)


def _lower(call: Lowering, *, method: str, **parameters: Any) -> Any:
    if method == "native":
        raise ValueError("method='native' runs on CPU only; use 'auto', 'analytic' or 'scan'")
    return call.in_jax(_in_jax, method=method, alone=call.on_one_device, cpu=False, **parameters)


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "jaxheap is running in pure JAX, which is much slower on CPU. Its native kernel is "
        f"unavailable because {library.native_info().reason}.",
        RuntimeWarning,
        stacklevel=2,
    )


def _runs_natively(call: Lowering, kernel: Kernel, method: str) -> bool:
    if method not in _HANDLER_METHODS:
        return False
    if not library.native_info().available:
        _warn_once()
        return False
    # JAX exports no custom call that it was not told to allow, and does not say which those are.
    if call.exporting and method == "auto":
        return False
    # A symbolic size counts as large.
    shapes = [[n if isinstance(n, int) else 4096 for n in shape] for shape in call.shapes]
    return kernel.pays(math.prod(shapes[0][:-2]), *(tuple(shape[-2:]) for shape in shapes))


def _lower_on_cpu(call: Lowering, *, kernel: Kernel, method: str, attributes: Any) -> Any:
    if not _runs_natively(call, kernel, method):
        alone = call.on_one_device
        function = _in_jax_chunks if method == "auto" and alone else _in_jax
        return call.in_jax(
            function, kernel=kernel, method=method, attributes=attributes, alone=alone, cpu=True
        )
    reused = kernel.reuses(*call.shapes, **dict(attributes))
    aliases = {} if reused is None else {reused: 0}
    return call.custom_call(
        kernel.target, aliases, interface=library.INTERFACE_VERSION, **dict(attributes)
    )


_bind = unstable.define_primitive(
    "jaxheap_kernel",
    ("kernel", "method", "attributes"),
    result_types=_result_types,
    jvp=_jvp,
    batch=_batch,
    lower=_lower,
    lower_on_cpu=_lower_on_cpu,
)
