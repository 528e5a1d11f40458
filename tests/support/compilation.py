"""How hard XLA optimises. Most programs here run once, and optimising them is half their cost.

A test process compiles quickly by default. A test of rounding in pure JAX asks for `optimised`,
because fused and reordered arithmetic rounds differently. A new process compiles as users do.
"""

import os

import jax
import jaxlib.version

_QUICK = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
# Newer versions of XLA lack this option, and an unknown flag would end the process.
if jaxlib.version.__version_info__ <= (0, 10, 2):
    _QUICK["xla_cpu_use_fusion_emitters"] = False
    _OPTIMISED["xla_cpu_use_fusion_emitters"] = True


def quick(function):
    """`jax.jit` with the cheapest compilation: for tests of logic, not of rounding."""
    return jax.jit(function, compiler_options=_QUICK)


def optimised(function):
    """`jax.jit` as users get it."""
    return jax.jit(function, compiler_options=_OPTIMISED)


def compile_quickly_by_default():
    """Gives `jax.jit` and eager operations the options of `quick`. It must precede their use."""
    before = os.environ.get("XLA_FLAGS", "")
    flags = [f"--{name}={str(value).lower()}" for name, value in _QUICK.items()]
    # Splitting a module among threads costs more than it saves at these sizes.
    flags += ["--xla_cpu_parallel_codegen_split_count=1", before]
    os.environ["XLA_FLAGS"] = " ".join(flags)
    jax.jit(lambda x: x).lower(0.0).compile()  # XLA reads the variable once, here.
    os.environ["XLA_FLAGS"] = before
