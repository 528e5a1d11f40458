"""The sequential steps and the arithmetic of the pure engines, counted from their programs.

Run as a script, with PYTHONPATH=tests, this prints the table in docs/accelerators.md.
"""

import math
from collections import Counter
from functools import partial

import jax
import jax.extend.core
import numpy as np
import pytest
from support import ROOT, program_size

from jaxheap import _portable
from jaxheap._heap.stages import Stages
from jaxheap._ops.qr.plan import by_stages

SHAPES = {
    "small": [(4, 4), (8, 8), (16, 16), (64, 64)],
    "large": [(128, 128), (512, 512), (4096, 4096)],
    "tall": [(20_000, 32), (1_000_000, 8), (100_000, 256)],
}
ARITHMETIC = ("add", "sub", "mul", "div", "sqrt")


def count(jaxpr):
    """Passes through innermost loops, and floating-point operations in and outside products."""
    found = Counter()
    for equation in jaxpr.eqns:
        name, results = equation.primitive.name, [x.aval for x in equation.outvars]
        inner = sum(map(count, jax.extend.core.jaxprs_in_params(equation.params)), Counter())
        assert name != "while", "the length of a loop must be known"
        if name == "scan":
            inner["steps"] = max(inner["steps"], 1)
            inner = Counter({key: x * equation.params["length"] for key, x in inner.items()})
        elif name == "dot_general":
            axes = equation.params["dimension_numbers"][0][0]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in axes)
            inner["products"] = 2 * depth * results[0].size
        elif name in ARITHMETIC and np.issubdtype(results[0].dtype, np.floating):
            inner["elementwise"] = results[0].size
        found += inner
    return found


def program(shape, method="auto"):
    kinds = "M" * min(shape)
    function = partial(by_stages, stages=Stages(kinds), mode="reduced")
    if method == "auto":
        function = partial(_portable.decompose, kinds=kinds, mode="reduced")
    return jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, np.float32)).jaxpr


def table_rows():
    for regime, shapes in SHAPES.items():
        for m, n in shapes:
            ours, analytic = count(program((m, n))), count(program((m, n), "analytic"))
            work, householder = ours["products"] + ours["elementwise"], 4 * n * n * (m - n / 3)
            yield (
                f"| {regime} | {m} × {n} | {ours['steps']} | {ours['products'] / work:.0%} "
                f"| {work / householder:.1f} | {analytic['steps']} |"
            )


def test_the_count_follows_loops():
    def step(x, _):
        return jax.lax.scan(lambda y, _: (y + y, None), x @ x, length=3)[0], None

    jaxpr = jax.make_jaxpr(lambda x: jax.lax.scan(step, x, length=5)[0])(np.ones((2, 2))).jaxpr
    assert count(jaxpr) == {"steps": 15, "products": 5 * 16, "elementwise": 15 * 4}


def test_the_manual_has_the_current_counts():
    page = (ROOT / "docs/accelerators.md").read_text("utf-8")
    assert "\n".join(table_rows()) in page


@pytest.mark.parametrize(
    ("shape", "larger"),
    [((16, 16), (64, 64)), ((512, 512), (8192, 8192)), ((20_000, 32), (4_000_000, 32))],
)
def test_programs_do_not_grow_within_a_regime(shape, larger):
    assert program_size(program(larger)) <= 1.1 * program_size(program(shape))


if __name__ == "__main__":
    print(*table_rows(), sep="\n")
