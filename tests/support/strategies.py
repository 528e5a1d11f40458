"""Hypothesis's settings and inputs.

Every new shape or option costs a compilation. So each example draws one configuration and a whole
batch of inputs for it.
"""

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

BATCH = 8


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
    )


@st.composite
def batches(draw, shape, dtype):
    """Zeros, repeats and sizes from 2⁻⁴⁰ to 2⁴⁰."""
    entries = st.builds(
        np.ldexp, st.integers(-9, 9).map(float), st.sampled_from([0, 0, -40, -9, 40])
    )
    real, imaginary = draw(arrays(np.float64, (2, BATCH, *shape), elements=entries))
    return (real + 1j * imaginary if np.issubdtype(dtype, np.complexfloating) else real).astype(
        dtype
    )
