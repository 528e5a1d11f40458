"""Ways to run a function, and the size of its program."""

import jax
import jax.extend.core

from .compilation import quick

# XLA keeps an `optimization_barrier` until it has fused for a GPU, but not always for a CPU.
KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


def program_size(jaxpr):
    """The number of equations in a traced program, nested ones included."""
    nested = sum(map(program_size, jax.extend.core.subjaxprs(jaxpr)))
    return len(jaxpr.eqns) + nested


def purely(function, *arguments, jit=quick):
    """A call by the CPU's engines in pure JAX: an exported program leaves out the kernel."""
    exported = jax.export.export(jax.jit(function))(*arguments)
    assert "@jaxheap_" not in exported.mlir_module()
    return jit(exported.call)(*arguments)


def for_accelerator(function, *arguments):
    """`function` as it is lowered for CUDA, to be run on the CPU.

    XLA then expands a triangular solve into products, as it does for a TPU.
    """
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)
    return export(*arguments).call


def accelerated(function, *arguments, jit=quick):
    """A call by the engines of an accelerator."""
    lowered = jit(for_accelerator(function, *arguments)).lower(*arguments)
    return lowered.compile(KEEP_BARRIERS)(*arguments)


# How "auto" runs without the kernel, by the names that `ENGINES` has for it.
PURE = {"portable": purely, "accelerator": accelerated}


def alone_and_together(function, *batches):
    """The kernel lays out a single matrix differently from a batch."""
    run = quick(lambda xs: (jax.lax.map(lambda x: function(*x), xs), jax.vmap(function)(*xs)))
    return run(batches)
