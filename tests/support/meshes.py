"""Meshes of virtual CPU devices, and what a compiled program sends between them."""

import contextlib
import math
import re

import jax
from jax.sharding import AxisType, NamedSharding

from .programs import quick

_COLLECTIVE = re.compile(
    r" = (.*?) "
    r"((?:ragged-)?all-(?:gather|reduce|to-all)|reduce-scatter|collective-[a-z]+|send|recv)"
    r"(?:-start)?\("
)


def make_mesh(shape, *types):
    """A mesh with axes "x" and perhaps "y". One type, "auto" or "explicit", serves for both."""
    axis_types = tuple(getattr(AxisType, name.title()) for name in types * len(shape))
    devices = jax.devices("cpu")[: math.prod(shape)]
    names = ("x", "y")[: len(shape)]
    return jax.make_mesh(shape, names, axis_types[: len(shape)], devices=devices)


def put(x, mesh, *spec):
    return jax.device_put(x, NamedSharding(mesh, jax.P(*spec)))


def is_sharded(x, mesh, *spec):
    return x.sharding.is_equivalent_to(NamedSharding(mesh, jax.P(*spec)), x.ndim)


def collectives(compiled):
    """The name of each collective, and the number of entries that it leaves on a device."""

    def entries(shapes):
        sizes = (re.findall(r"\d+", dims) for dims in re.findall(r"\[(.*?)\]", shapes))
        return sum(math.prod(map(int, dims)) for dims in sizes)

    return [(name, entries(shapes)) for shapes, name in _COLLECTIVE.findall(compiled.as_text())]


LAYOUTS = ("auto", "explicit", "set_mesh", "shard_map")


def run_on_mesh(function, arguments, specs, layout, shape):
    """The result on a mesh, the compiled program and the mesh."""
    mesh = make_mesh(shape, "explicit" if layout in ("explicit", "set_mesh") else "auto")
    arguments = [put(x, mesh, *spec) for x, spec in zip(arguments, specs, strict=True)]
    if layout == "shard_map":
        in_specs = tuple(jax.P(*spec) for spec in specs)
        function = jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=jax.P("x"))
    with jax.set_mesh(mesh) if layout == "set_mesh" else contextlib.nullcontext():
        compiled = quick(function).lower(*arguments).compile()
        return compiled(*arguments), compiled, mesh
