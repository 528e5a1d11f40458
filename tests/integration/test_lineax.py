"""`jaxheap.lineax.QR`, against Lineax's own solvers and inside Optimistix."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from support import DTYPES, assert_close, cases, covering, eps, gaussian, quick, run_python

from jaxheap.lineax import QR

pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]omplex.*:UserWarning")


def with_derivatives(solver, a, b):
    def solve(a, b):
        return lx.linear_solve(lx.MatrixLinearOperator(a), b, solver).value

    def run(a, b):
        x, pullback = jax.vjp(solve, a, b)
        return x, pullback(jnp.cos(x)), jax.jvp(solve, (a, b), (jnp.cos(a), jnp.sin(b)))[1]

    return quick(jax.vmap(run))(a, b)


@pytest.mark.parametrize(
    ("shape", "dtype", "method"),
    cases(
        [
            ((5, 3), np.complex128, "auto"),
            ((3, 5), np.float32, "auto"),
            ((3, 3), np.complex64, "auto"),
        ],
        covering([(3, 3), (5, 3), (3, 5)], DTYPES, ["auto", "analytic"]),
    ),
)
def test_values_and_derivatives_equal_lineaxs(shape, dtype, method):
    a, b = gaussian((2, *shape), dtype) / 2, gaussian((2, shape[0]), dtype, 1)
    tolerance = 100 * np.linalg.cond(a).max() * eps(dtype)
    assert_close(
        with_derivatives(QR(method=method), a, b), with_derivatives(lx.QR(), a, b), tolerance
    )


@pytest.mark.parametrize("shape", cases([((5, 4),)], [((4, 4),), ((3, 5),)]))
def test_pivoting_equals_the_svd_below_full_rank(shape):
    m, n = shape
    a = gaussian((2, m, 2), np.complex128) @ gaussian((2, 2, n), np.complex128, 1) / 4
    b = gaussian((2, m), np.complex128, 2)
    found = with_derivatives(QR(pivoting=True, rtol=1e-10), a, b)
    values = np.linalg.svd(a, compute_uv=False)
    tolerance = 30 * (values[:, 0] / values[:, 1]).max() * eps(np.float64)
    assert_close(found, with_derivatives(lx.SVD(rcond=1e-10), a, b), tolerance)


def test_a_singular_operator_is_reported():
    operator = lx.MatrixLinearOperator(jnp.ones((3, 2)))
    assert lx.linear_solve(operator, jnp.ones(3), QR(), throw=False).result != lx.RESULTS.successful


def test_pytrees_and_a_reused_state():
    def function(x):
        return [x["u"] * 2 + x["v"], {"w": x["u"].sum() - x["v"]}, x["u"][:1, None]]

    x = {"u": jnp.array([1.0, -2]), "v": jnp.array(3.0)}
    operator, solver = lx.FunctionLinearOperator(function, jax.eval_shape(lambda: x)), QR()
    state = solver.init(operator, {})
    assert_close(lx.linear_solve(operator, function(x), solver, state=state).value, x, 1e-14)
    transposed = solver.transpose(state, {})[0]
    found = lx.linear_solve(operator.T, x, solver, state=transposed).value
    assert_close(found, lx.linear_solve(operator.T, x, lx.QR()).value, 1e-14)
    with pytest.raises(ValueError, match="out_structure"):
        solver.compute(state, x, {})


@pytest.mark.parametrize("pivoting", cases([(False,)], [(True,)]))
def test_levenberg_marquardt_fits_and_differentiates(pivoting):
    t = np.linspace(0, 2, 20)
    data = 2 * np.exp(-1.5 * t) + 0.01 * gaussian(20)

    def fit(data, solver):
        def residuals(p, data):
            return p[0] * jnp.exp(p[1] * t) - data

        method = optx.LevenbergMarquardt(1e-10, 1e-10, linear_solver=solver)
        adjoint = optx.ImplicitAdjoint(linear_solver=solver)
        return optx.least_squares(
            residuals, method, jnp.array([1.0, 0]), data, adjoint=adjoint
        ).value[1]

    ours, theirs = (
        quick(jax.value_and_grad(lambda data, solver=solver: fit(data, solver)))(data)
        for solver in (QR(pivoting=pivoting), lx.QR())
    )
    assert abs(ours[0] + 1.5) < 0.05
    assert_close(ours, theirs, 1e-10)  # at which the iteration stops


def test_options_are_checked_at_once():
    with pytest.raises(ValueError, match="rtol needs pivoting=True"):
        QR(rtol=0.1)
    with pytest.raises(ValueError, match="method must be"):
        QR(method="fast")


def test_lineax_is_optional():
    code = """
        sys.modules["lineax"] = None
        import jaxheap
        try:
            import jaxheap.lineax
        except ModuleNotFoundError as error:
            print(error)
    """
    assert "jaxheap[lineax]" in run_python(code)
