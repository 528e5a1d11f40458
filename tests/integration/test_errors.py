"""Bad input raises at trace time, and the message names the argument and its value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxheap as jh

MATRIX, VECTOR = np.ones((4, 3)), np.ones(4)
# Each function, with arguments that it accepts.
CALLS = {
    jh.qr: {"a": MATRIX},
    jh.ql: {"a": MATRIX},
    jh.lq: {"a": MATRIX},
    jh.rq: {"a": MATRIX},
    jh.scipy.linalg.qr: {"a": MATRIX},
    jh.solve_triangular: {"a": np.eye(4), "b": VECTOR},
    jh.factorize: {"a": MATRIX},
    jh.lstsq: {"a": MATRIX, "b": VECTOR},
    jh.solve: {"a": np.eye(4), "b": VECTOR},
    jh.rotation: {"p": VECTOR, "q": VECTOR},
    jh.heap_transform: {"generator": VECTOR, "signal": VECTOR},
    jh.heap_matrix: {"generator": VECTOR},
    jh.heap_angles: {"generator": VECTOR},
    jh.angle_transform: {"angles": np.ones(3), "signal": VECTOR},
}
OPTIONS = {
    "mode": ([jh.qr, jh.ql, jh.lq, jh.rq], "reduced"),
    "kind": ([jh.qr, jh.ql, jh.rotation, jh.heap_transform, jh.heap_matrix], "G"),
    "path": (
        [jh.qr, jh.heap_transform, jh.heap_matrix, jh.heap_angles, jh.angle_transform],
        "tree",
    ),
    "method": ([jh.qr, jh.ql, jh.heap_transform, jh.factorize, jh.solve, jh.lstsq], "scan"),
    "autodiff": ([jh.qr, jh.ql], "forward"),
    "into": ([jh.heap_transform, jh.heap_matrix], "last"),
    "inverse": ([jh.heap_transform, jh.angle_transform], True),
}
ARRAYS = [(function, name) for function, arguments in CALLS.items() for name in arguments]


def message(error, function, **overrides):
    with pytest.raises(error) as caught:
        jax.eval_shape(lambda: function(**CALLS[function] | overrides))
    return str(caught.value)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("value", ["raw", "m", None, 1, ["X"], b"T", np.ones(2)], ids=repr)
def test_unknown_option(option, value):
    functions, allowed = OPTIONS[option]
    for function in functions:
        text = message(ValueError, function, **{option: value})
        assert text.startswith(option) and repr(value) in text and repr(allowed) in text


@pytest.mark.parametrize(("function", "name"), ARRAYS)
def test_not_an_array_of_numbers(function, name):
    good = CALLS[function][name]
    for value in [
        None,
        "text",
        [[1.0, 2.0], [3.0]],
        [[1.0, None], [3.0, 4.0]],
        good.astype(object),
        good.astype(str),
        good.astype("datetime64[s]"),
        good.astype(jnp.float8_e4m3fn),
        np.ma.masked_array(good),
        jax.random.key(0),
    ]:
        assert message(TypeError, function, **{name: value}).startswith(f"{name} must"), value


@pytest.mark.parametrize(("function", "name"), [x for x in ARRAYS if x[0] is not jh.rotation])
def test_too_few_axes(function, name):
    value = VECTOR if name == "a" else 1.0
    text = message(ValueError, function, **{name: value})
    assert text.startswith(f"{name} must have shape") and str(np.shape(value)) in text


@pytest.mark.parametrize(
    ("error", "function", "overrides", "words"),
    [
        (ValueError, jh.qr, {"mode": "l"}, ["mode", "'r'"]),
        (ValueError, jh.ql, {"mode": "r"}, ["mode", "'l'"]),
        (ValueError, jh.lq, {"mode": "r"}, ["mode", "'l'"]),
        (ValueError, jh.qr, {"mode": "economic"}, ["Use 'reduced'", "jaxheap.scipy.linalg.qr"]),
        (ValueError, jh.rq, {"mode": "full"}, ["Use 'complete'"]),
        (ValueError, jh.qr, {"mode": "raw"}, ["jaxheap.factorize"]),
        (ValueError, jh.scipy.linalg.qr, {"mode": "raw"}, ["'full'", "jaxheap.factorize"]),
        (ValueError, jh.scipy.linalg.qr, {"mode": "reduced"}, ["Use 'economic'"]),
        (ValueError, jh.scipy.linalg.qr, {"pivoting": 2}, ["pivoting", "got 2"]),
        (ValueError, jh.solve_triangular, {"a": MATRIX}, ["(..., n, n)", "(4, 3)"]),
        (ValueError, jh.solve_triangular, {"b": np.ones(3)}, ["b must", "= 4", "(3,)"]),
        (ValueError, jh.solve_triangular, {"trans": "H"}, ["trans", "'C'", "got 'H'"]),
        (ValueError, jh.solve_triangular, {"trans": [0]}, ["trans", "got [0]"]),
        (ValueError, jh.solve_triangular, {"lower": "L"}, ["lower", "got 'L'"]),
        (ValueError, jh.solve_triangular, {"unit_diagonal": None}, ["unit_diagonal", "got None"]),
        (ValueError, jh.qr, {"kind": "TM"}, ["3 stages", "4×3", "'TM'"]),
        (ValueError, jh.qr, {"kind": ["T"]}, ["3 stages", "got 1"]),
        (ValueError, jh.qr, {"kind": ""}, ["3 stages", "got 0"]),
        (ValueError, jh.ql, {"a": np.eye(3), "kind": "TMG"}, ["2 stages", "got 3"]),
        (ValueError, jh.heap_transform, {"kind": "positive"}, ["kind", "'positive'"]),
        (ValueError, jh.qr, {"path": "tree", "method": "analytic"}, ["'analytic'", "'weak'"]),
        (ValueError, jh.heap_transform, {"path": "strong", "method": "analytic"}, ["'strong'"]),
        (ValueError, jh.heap_transform, {"signal": np.ones(1)}, ["signal", "4", "(1,)"]),
        (
            ValueError,
            jh.heap_transform,
            {"generator": np.ones((2, 4)), "signal": np.ones((3, 4))},
            ["(2,) for generator", "(3,) for signal"],
        ),
        (ValueError, jh.rotation, {"q": np.ones(3)}, ["(4,) for p", "(3,) for q"]),
        (ValueError, jh.heap_angles, {"generator": np.ones(0)}, ["generator", "(0,)"]),
        (TypeError, jh.heap_angles, {"generator": 1j * VECTOR}, ["real", "complex128"]),
        (TypeError, jh.angle_transform, {"angles": 1j * np.ones(3)}, ["angles", "real"]),
        (ValueError, jh.angle_transform, {"angles": VECTOR}, ["length 5", "(4,)"]),
        (ValueError, jh.solve, {"a": MATRIX}, ["(4, 3)", "lstsq"]),
        (ValueError, jh.lstsq, {"b": np.ones(3)}, ["m = 4", "(3,)"]),
        (ValueError, jh.lstsq, {"b": np.ones((7, 4))}, ["(7, 4)", "b[..., None]"]),
        (ValueError, jh.lstsq, {"a": np.ones((2, 4, 3)), "b": np.ones((3, 4, 1))}, ["(3,) for b"]),
    ],
)
def test_arguments_that_do_not_fit(error, function, overrides, words):
    text = message(error, function, **overrides)
    assert all(word in text for word in words), text


@pytest.mark.parametrize(
    ("name", "rows"), [("apply_q", "3 or 4"), ("apply_qh", "4"), ("solve", "4")]
)
def test_factorisation_checks_the_rows_of_b(name, rows):
    with pytest.raises(ValueError, match=rf"m = {rows},.* got \(2,\)"):
        jax.eval_shape(lambda a: getattr(jh.factorize(a), name)(np.ones(2)), MATRIX)
