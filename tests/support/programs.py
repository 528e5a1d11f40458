"""Ways to compile and run a function, and the size of its program."""

import functools

import jax
import jax.extend.core


@functools.cache
def _quick_options():
    options = {"xla_backend_optimization_level": 0}
    older_emitters = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(older_emitters)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA lack the option.
        return options
    return options | older_emitters


def quick(function):
    """`jax.jit` with the cheapest compilation: for tests of logic, not of rounding."""
    return jax.jit(function, compiler_options=_quick_options())


def program_size(jaxpr):
    """The number of equations in a traced program, nested ones included."""
    nested = sum(map(program_size, jax.extend.core.subjaxprs(jaxpr)))
    return len(jaxpr.eqns) + nested


def purely(function, *arguments, jit=quick):
    """A call as on an accelerator: an exported program leaves out the kernel."""
    exported = jax.export.export(jax.jit(function))(*arguments)
    assert "@jaxheap_" not in exported.mlir_module()
    return jit(exported.call)(*arguments)


def alone_and_together(function, *batches):
    """The kernel lays out a single matrix differently from a batch."""
    run = quick(lambda xs: (jax.lax.map(lambda x: function(*x), xs), jax.vmap(function)(*xs)))
    return run(batches)
