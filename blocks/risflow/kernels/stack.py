"""From slots in the order of the air to the estimator's tensor."""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.streaming import end_streaming, stream_out


@kernel
def stack_slots(received: np.ndarray, tensor: np.ndarray) -> None:
    """tensor[i, h, k, m] = received[m, h, i, k], both complex64."""
    slots, out = received.view(np.uint64), tensor.reshape(-1).view(np.float32)  # so that a sample moves as one word
    count, half_slots, rows, pilots = slots.shape
    floats = np.empty(2 * pilots * count, np.float32)
    plane = floats.view(np.uint64)
    for half in range(half_slots):
        for row in range(rows):
            if count == 8:
                # With the usual length known to the compiler, this becomes shuffles of whole vectors.
                for k in range(pilots):
                    for slot in range(8):
                        plane[np.uint64(8 * k + slot)] = slots[slot, half, row, k]
            else:
                for k in range(pilots):
                    for slot in range(count):
                        plane[np.uint64(count * k + slot)] = slots[slot, half, row, k]
            stream_out(floats, out, (row * half_slots + half) * len(floats))
    end_streaming()
