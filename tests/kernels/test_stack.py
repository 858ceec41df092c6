import numpy as np
import pytest

from risflow.kernels.stack import stack_slots


@pytest.mark.parametrize("slots", [1, 5, 8])
def test_it_is_a_transposition(slots):
    source = np.arange(slots * 3 * 4 * 37, dtype=np.complex64).reshape(slots, 3, 4, 37) * (1 + 2j)
    out = np.empty((4, 3, 37, slots), np.complex64)
    stack_slots(source, out)
    np.testing.assert_array_equal(out, source.transpose(2, 1, 3, 0))
