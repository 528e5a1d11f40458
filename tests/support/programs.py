"""Ways to run a function, and the size of its program."""

import jax
import jax.extend.core

from .compilation import quick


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
