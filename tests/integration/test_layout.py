"""Imports point down the sketch in docs/architecture.md, in Python and in C++."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2] / "jaxheap"
# From the bottom up. Every other module is public, and lies between `_ops` and `scipy`.
PYTHON = ("_core", "_heap", "_portable", "_ops", "", "scipy", "nn", "lineax", "__init__")
NATIVE = (
    *("ffi", "simd", "layout", "givens", "blas", "rank", "qr", "qr_derivative", "apply_q"),
    *("pivoted_qr", "lstsq", "r_update", "qr_update", "transform"),
)


def level(name):
    return PYTHON.index(name if name in PYTHON else "")


def imported(path):
    """The modules of the package that a file imports, as their top-level names."""
    package = path.relative_to(ROOT.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = package[: len(package) + 1 - node.level] if getattr(node, "level", 0) else ()
            for alias in node.names:
                dotted = ".".join(filter(None, [*prefix, getattr(node, "module", ""), alias.name]))
                assert "._src" not in dotted, path
                if dotted.split(".")[0] == "jaxheap":
                    yield (dotted + ".__init__").split(".")[1]


def test_python_imports_point_down():
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), name)
        for path in ROOT.rglob("*.py")
        for name in imported(path)
    }
    assert ("_ops", "_heap") in edges
    assert [edge for edge in edges if level(edge[0]) < level(edge[1])] == []


def test_includes_point_down():
    edges = {
        (path.parent.name, folder)
        for path in (ROOT / "csrc").glob("*/*.[hc]*")
        for folder in re.findall(r'#include "(\w+)/\w+\.h"', path.read_text("utf-8"))
    }
    assert ("qr", "givens") in edges
    assert [(a, b) for a, b in edges if NATIVE.index(a) < NATIVE.index(b)] == []


def test_only_the_mechanism_attaches_derivatives():
    pattern = re.compile(r"jax\.custom_[jv][vj]p\(|@.*custom_[jv][vj]p|\.def[jv][vj]p")
    files = [x.name for x in ROOT.rglob("*.py") if pattern.search(x.read_text("utf-8"))]
    assert files == ["mechanism.py"]


def test_one_file_leans_on_unstable_interfaces():
    pattern = re.compile(r"jax\.(interpreters|extend|experimental)|_aval|manual_axis_type")
    files = [x.name for x in ROOT.rglob("*.py") if pattern.search(x.read_text("utf-8"))]
    assert files == ["unstable.py"]
