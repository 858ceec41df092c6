"""What a kernel borrows is neither freed too early nor kept for ever."""

import sys
from typing import NamedTuple

import numba
import numpy as np

from risflow.kernels.compiler import HookedCompiler
from risflow.kernels.jit import helper


class Pair(NamedTuple):
    table: np.ndarray
    picks: np.ndarray


@helper
def _parts(pair, swap):
    table = pair.table
    row, picked, either = table[1], table[pair.picks], pair.table[0, 1:]
    if swap:
        either = np.ones(2)
    return Pair(table, pair.picks), row[:2], picked[0], either


def parts(table, picks, swap):
    return _parts(Pair(table.copy(), picks), swap), _parts(Pair(table, picks), swap)


def test_views_and_fields_outlive_the_call_and_then_let_go():
    compiled, table, picks = (
        numba.njit(pipeline_class=HookedCompiler)(parts),
        np.arange(9.0).reshape(3, 3),
        np.array([2, 0]),
    )
    compiled(table, picks, False)
    before = sys.getrefcount(table)
    results = [compiled(table, picks, swap) for swap in (False, True) * 20]
    for swap, both in zip((False, True) * 20, results, strict=True):
        for pair, *arrays in both:
            assert np.array_equal(pair.table, table)
            assert [each.tolist() for each in arrays] == [[3, 4], [6, 7, 8], [1, 1] if swap else [1, 2]]
    del results, both, pair, arrays
    assert sys.getrefcount(table) == before
