"""Programs lowered for CUDA and TPU, and what they may contain."""

import re

import jax
import jax.numpy as jnp

ACCELERATORS = ("cuda", "tpu")


def abstract(*shape, dtype=jnp.float32, sharding=None):
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)


def lowered(function, *arguments, platforms=ACCELERATORS):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


def custom_calls(module):
    """The targets of custom calls, except those that only carry shardings."""
    targets = re.findall(r'custom_call @"?([\w.$]+)', module)
    return {name for name in targets if name != "Sharding" and not name.startswith("xla.sdy.")}


def rounded_products(module):
    """The products that do not ask for full precision on both operands."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", module)
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def assert_portable(module):
    assert custom_calls(module) == set()
    assert rounded_products(module) == []
