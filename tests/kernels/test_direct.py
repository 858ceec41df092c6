import numba
import numpy as np
import pytest

from risflow.kernels.direct import direct


@pytest.mark.parametrize("other", [np.arange(8.0)[::2], np.arange(4), np.ones((2, 2)), np.ones(4, np.float32)])
def test_under_the_tests_an_array_of_another_type_is_refused_at_any_depth(other):
    last = direct(numba.njit(lambda scale, parts: scale * parts[1][-1]))
    assert [last(2.0, (1, np.arange(size, dtype=float))) for size in (4, 6)] == [6, 10]
    with pytest.raises(TypeError, match="was first called with"):
        last(2.0, (1, other))
