import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lti.problem.noise import quantile

TABLES = arrays(np.float32, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-100, 100, width=32))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(TABLES, st.floats(0, 1), st.integers(0, 1))
def test_the_quick_quantile_is_numpys(values, share, axis):
    np.testing.assert_allclose(quantile(values, share, axis), np.quantile(values, share, axis), atol=1e-4)
