import numba
import numpy as np
import pytest

from risflow.kernels.compiler import HookedCompiler


def arrays(count, like):
    np.empty((count, 9))[:] = 7  # so that the next ones get used memory
    return (
        np.zeros((count, 9)),
        np.zeros(count, np.complex64),
        np.empty(like.shape, like.dtype),
        np.zeros(3, dtype=np.bool_),
    )


def test_new_arrays_are_numpys():
    compiled, like = numba.njit(pipeline_class=HookedCompiler)(arrays), np.ones((2, 1, 3), np.uint8)
    made, expected = compiled(4, like), arrays(4, like)
    assert [(each.shape, each.dtype) for each in made] == [(each.shape, each.dtype) for each in expected]
    assert not any(made[n].any() for n in (0, 1, 3))
    assert HookedCompiler.works
    assert "ol_np_zeros" not in compiled.inspect_llvm(compiled.signatures[0])
    with pytest.raises(ValueError, match="negative"):
        compiled(-1, like)
