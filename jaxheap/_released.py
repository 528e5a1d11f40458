"""The names that stored pickles and exported programs refer to. Never remove one.

New pickles name public classes only. Those of version 0.1 name the private modules of their day,
which stand here as entries of `sys.modules`.
"""

import sys
import types
from typing import Any, NamedTuple

import jax
from jax import Array

from ._core.library import NativeInfo, native_info
from ._ops.qr.implicit_q import Factors, ImplicitQ
from ._ops.solve.state import Pivots, SolverState
from ._updates import r_downdate, r_update


class _FactorsOfFormat1(NamedTuple):
    """Read only to be replaced: see `Factorization.__setstate__`."""

    r: Array
    generators: Array


# `_qr`, `_solvers`, `_factorization` and `nn._unitary` are named too, and still exist.
_MODULES: dict[str, dict[str, Any]] = {
    "_systems": {"Factors": _FactorsOfFormat1},
    "_triangles": {"r_update": r_update, "r_downdate": r_downdate},
    "_engines": {},
    "_engines.factored": {"Factors": Factors, "StoredQ": ImplicitQ},
    "_engines.systems": {"Pivots": Pivots, "System": SolverState},
    "_engines.native": {},
    "_engines.native.library": {"NativeInfo": NativeInfo, "native_info": native_info},
}
for _name, _contents in _MODULES.items():
    _module = sys.modules[f"jaxheap.{_name}"] = types.ModuleType(f"jaxheap.{_name}")
    vars(_module).update(_contents, __path__=[])

# The nodes of a Factorization's tree, in programs that take or return one. Those also hold
# the names of the fields, and their order.
_NODES = {"System": SolverState, "Factors": Factors, "StoredQ": ImplicitQ, "Pivots": Pivots}
for _name, _node in _NODES.items():
    jax.export.register_namedtuple_serialization(_node, serialized_name=f"jaxheap.{_name}")
