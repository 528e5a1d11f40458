"""Properties of QR and QL for any input, on entries and options that Hypothesis chooses."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import DTYPES, PATHS, dagger, eps, needs_native, quick
from support.strategies import batches, seeded

import jaxheap as jh


def check_decomposition(data, **options):
    m, n = data.draw(st.integers(1, 9)), data.draw(st.integers(1, 9))
    a = data.draw(batches((m, n), data.draw(st.sampled_from(DTYPES))))
    stages = min(m - 1, n)
    kind = data.draw(st.just("positive") | st.text("TMG", min_size=stages, max_size=stages))
    mode = data.draw(st.sampled_from(["reduced", "complete"]))
    decompose = data.draw(st.sampled_from([jh.qr, jh.ql]))
    factors = quick(lambda a: decompose(a, mode, kind=kind, **options))(a)

    q, r = (np.asarray(x, np.complex128) for x in factors)
    tolerance = 30 * m * eps(a.dtype)
    assert (np.abs(q @ r - a) <= tolerance * np.abs(a).max(axis=1, keepdims=True)).all()
    assert np.abs(dagger(q) @ q - np.eye(q.shape[-1])).max() <= tolerance
    r = r if decompose is jh.qr else np.flip(r, (1, 2))
    assert not np.tril(r, -1).any()
    for k, letter in enumerate("M" * min(m, n) if kind == "positive" else kind):
        assert letter == "G" or not r[:, k, k].imag.any()
        assert letter != "M" or (r[:, k, k].real >= 0).all()


@needs_native
@seeded(30)
@given(st.data())
def test_decompositions_by_the_kernel(data):
    check_decomposition(data, method="native")


@seeded(6)
@given(
    st.data(),
    st.sampled_from([{"method": "analytic"}, *({"method": "scan", "path": x} for x in PATHS)]),
)
def test_decompositions_in_pure_jax(data, options):
    check_decomposition(data, **options)
