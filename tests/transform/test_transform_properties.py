"""Properties of heap transforms for any input, on entries and options that Hypothesis chooses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DTYPES, PATHS, dagger, eps, quick
from support.strategies import batches, seeded

import jaxheap as jh


@pytest.mark.parametrize(
    ("path", "method"), [*((x, "scan") for x in PATHS), ("weak", "analytic"), ("weak", "auto")]
)
@seeded(3)
@given(st.data(), st.integers(2, 12), st.sampled_from(DTYPES), st.sampled_from("TMG"))
def test_transforms_heap_the_generator_and_keep_inner_products(path, method, data, n, dtype, kind):
    vectors = data.draw(batches((2, n), dtype))
    run = quick(lambda v: jh.heap_transform(v[:, :1], v, kind=kind, path=path, method=method))
    before, after = vectors.astype(np.complex128), np.asarray(run(vectors), np.complex128)
    lengths, tolerance = np.linalg.norm(before, axis=2, keepdims=True), 30 * n * eps(dtype)
    assert (np.abs(after[:, 0, 1:]) <= tolerance * lengths[:, 0]).all()
    error = after @ dagger(after) - before @ dagger(before)
    assert (np.abs(error) <= tolerance * lengths * lengths.mT).all()
