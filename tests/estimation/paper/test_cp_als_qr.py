import numpy as np
import pytest
from tensorly.cp_tensor import CPTensor, cp_to_tensor
from tensorly.decomposition import parafac

from paper_jig import noise, relative_gap, vandermonde_tensor
from risflow.estimation.paper.cp_als_qr import cp_als_qr


@pytest.mark.parametrize("sweeps", [1, 2, 25])
@pytest.mark.parametrize("rank", [3, 7])
def test_it_follows_tensorly_from_the_same_start(sweeps, rank):
    tensor = vandermonde_tensor(0, 1.0).astype(complex)
    start = [noise(10 + axis, size, rank) for axis, size in enumerate(tensor.shape)]
    found = cp_als_qr(tensor, start, sweeps)
    peer = parafac(tensor, rank, sweeps, CPTensor((np.ones(rank), [each.copy() for each in start])), tol=0)
    assert relative_gap(cp_to_tensor((None, found)), cp_to_tensor(peer)) < 1e-7


def test_more_components_than_the_data_hold_still_fit():
    tensor = np.einsum("i,j,k,m->ijkm", *(noise(size, size) for size in (3, 4, 5, 6)))
    found = cp_als_qr(tensor, [noise(size + 9, size, 3) for size in tensor.shape], 5)
    assert relative_gap(cp_to_tensor((None, found)), tensor) < 1e-9
