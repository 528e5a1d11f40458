"""The axes of parameter grids, and the choice of the cases that run by default."""

import itertools

import pytest

import jaxheap as jh

needs_native = pytest.mark.skipif(not jh.native_info().available, reason="no native kernel")
METHODS = ("scan", "analytic", pytest.param("native", marks=needs_native))
PATHS = ("weak", "strong", "tree")
# Each path with each method that can run it.
ROUTES = ("weak-scan", "strong-scan", "tree-scan", "weak-analytic", "weak-native")
KINDS = ("positive", "T", "M", "G", "mixed")
MODES = ("reduced", "complete", "r")


def route_options(route):
    path, method = route.split("-")
    return {"path": path, "method": method}


def covering(*axes, strength=2):
    """A few rows of the grid, in which any `strength` axes take every combination of values."""
    missing = set()
    rows = {}
    for row in itertools.product(*axes):
        rows[row] = set(itertools.combinations(enumerate(row), strength))
        missing |= rows[row]
    chosen = []
    while missing:
        chosen.append(max(rows, key=lambda row: len(rows[row] & missing)))
        missing -= rows[chosen[-1]]
    return chosen


def cases(default, exhaustive=()):
    """Rows as test parameters, marked if they need the kernel or are only in `exhaustive`."""
    parameters = []
    for row in dict.fromkeys([*default, *exhaustive]):
        name = "-".join(getattr(x, "__name__", str(x)).replace(" ", "") for x in row)
        marks = [needs_native] if "native" in name else []
        marks += [] if row in default else [pytest.mark.exhaustive]
        parameters.append(pytest.param(*row, marks=marks, id=name))
    return parameters
