import platform

import numba
import numpy as np
import pytest

from risflow.kernels.streaming import end_streaming, stream_out


@numba.njit
def write(values, out, at):
    stream_out(values, out, at)
    end_streaming()


def test_any_length_arrives_at_any_alignment_and_nothing_else_changes():
    for at in range(8):
        for length in (0, 5, 8, 43):
            out, values = np.zeros(64, np.float32), np.arange(1, length + 1, dtype=np.float32)
            write(values, out, at)
            np.testing.assert_array_equal(out, np.pad(values, (at, 64 - at - length)))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instruction is x86's")
def test_the_stores_end_with_the_fence_that_orders_them():
    write(np.ones(8, np.float32), np.zeros(8, np.float32), 0)
    assert "sfence" in write.inspect_asm(write.signatures[0])
