"""From slots in the order of the air to the estimator's tensor."""

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def stack_slots(received: np.ndarray, tensor: np.ndarray) -> None:
    """tensor[i, h, k, m] = received[m, h, i, k], both complex64."""
    slots, out = received.view(np.uint64), tensor.view(np.uint64)  # so that a sample moves as one word
    count, half_slots, rows, pilots = slots.shape
    for half in range(half_slots):
        for row in range(rows):
            if count == 8:
                # With the usual length known to the compiler, this becomes shuffles of whole vectors.
                target = out[row, half].reshape(8 * pilots)
                for k in range(pilots):
                    for slot in range(8):
                        target[np.uint64(8 * k + slot)] = slots[slot, half, row, k]
            else:
                for k in range(pilots):
                    for slot in range(count):
                        out[row, half, k, slot] = slots[slot, half, row, k]
