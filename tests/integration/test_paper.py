"""Every number that the paper prints, by every method that applies."""

import json

import numpy as np
import pytest
from support import DATA, cases, quick, route_options

import jaxheap as jh

METHODS = cases([("scan",), ("native",)], [("analytic",)])
PAPER = json.loads(
    (DATA / "paper_values.json").read_text(),
    object_hook=lambda x: np.array(x["re"]) + 1j * np.array(x["im"]) if "re" in x else x,
)


def assert_printed(actual, printed):
    np.testing.assert_allclose(actual, printed, rtol=0, atol=1e-4)


def columns_of_transform(x, **options):
    return jh.heap_transform(x, np.eye(len(x)), **options).T


@pytest.mark.parametrize(
    "route", cases([("weak-scan",), ("strong-scan",), ("weak-analytic",), ("weak-native",)])
)
def test_real_transform(route):
    example, options = PAPER["real_6_point"], route_options(route)
    signals = np.vstack([example["signal"], np.eye(6)])
    result = quick(lambda z: jh.heap_transform(example["generator"], z, **options))(signals)
    assert_printed(result[0], example[options["path"]]["output"])
    assert_printed(result[1:].T, example[options["path"]]["matrix"])


@pytest.mark.parametrize("path", ["weak", "strong"])
def test_real_matrix_and_angles(path):
    example = PAPER["real_6_point"]

    @quick
    def run(x, z):
        angles = jh.heap_angles(x, path=path)
        return angles, jh.angle_transform(angles, z, path=path), jh.heap_matrix(x, path=path)

    results = run(np.array(example["generator"]), np.array(example["signal"]))
    for result, name in zip(results, ["angles", "output", "matrix"], strict=True):
        assert_printed(result, example[path][name])


@pytest.mark.parametrize("kind", "TMG")
def test_complex_rotation_and_matrix(kind):
    two, four = PAPER["complex_2_point"], PAPER["complex_4_point"]
    run = quick(lambda x, y: (jh.rotation(*x, kind=kind), jh.heap_matrix(y, kind=kind)))
    rotation, matrix = run(two["generator"], four["generator"])
    assert_printed(np.asarray(rotation) @ two["signal"], two["output"][kind])
    assert_printed(matrix, four["matrix"][kind])
    assert_printed(np.linalg.det(matrix), 0.8682 - 0.4961j if kind == "M" else 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", "TMG")
def test_complex_transforms(kind, method):
    two, four = PAPER["complex_2_point"], PAPER["complex_4_point"]

    @quick
    def run(x, z, y):
        options = {"kind": kind, "method": method}
        return jh.heap_transform(x, z, **options), columns_of_transform(y, **options)

    output, matrix = run(two["generator"], two["signal"], four["generator"])
    assert_printed(output, two["output"][kind])
    assert_printed(matrix, four["matrix"][kind])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "kind"),
    [*(("qr_4x4", x) for x in "TMG"), ("ql_4x4", "G"), ("qr_6x6", "M"), ("qr_6x6", "TMGTT")],
)
def test_decompositions(name, kind, method):
    decompose, printed = getattr(jh, name[:2]), PAPER[name][kind]
    q, triangle = quick(lambda a: decompose(a, kind=kind, method=method))(PAPER[name]["a"])
    assert_printed(q, printed["q"])
    assert_printed(triangle, printed[name[1]])
