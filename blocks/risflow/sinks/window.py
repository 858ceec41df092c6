"""The truth of a window of slots, from that of the subframes which it spans.

The truth of a subframe is the geometry of its middle. So is that of a window: the mean over its slots. The
delay's drift from subframe to subframe turns the pilots too, and counts with the window's Doppler.
"""

from collections.abc import Sequence

import numpy as np

from risflow.messages import Truth
from risflow.model import packed
from risflow.model.paths import wrap_angle

_AZIMUTHS = [packed.BS_AOD, packed.RIS_AOA, packed.MS_AOA, packed.RIS_AOD]


def window_truth(truths: Sequence[Truth], first_slot: int, slots: int) -> np.ndarray:
    """The packed paths of the window, with gains referred to its start. The last of `truths` is where it ends.

    A path that is born or dies within the window counts with the share of the slots in which it lives.
    """
    link = truths[-1].link
    if slots == link.slots and first_slot == truths[-1].subframe * slots:
        return packed.widened(truths[-1].rows)
    middle = first_slot + (slots + 1) / 2
    parts, shares, moments = [], [], []
    for truth in truths:
        start = truth.subframe * link.slots
        begin, end = max(start, first_slot), min(start + link.slots, first_slot + slots)
        if end > begin or truth is truths[-1]:
            parts.append(packed.advance(packed.widened(truth.rows), (middle - start) * link.slot_period_s))
            shares += [max(end - begin, 1) / slots] * len(truth.rows)
            moments += [(begin + end + 1) / 2 - middle] * len(truth.rows)
    rows, weights = np.concatenate(parts), np.array(shares)
    _, first, path = np.unique(rows[:, [packed.BS_PATH, packed.ID]], axis=0, return_index=True, return_inverse=True)
    path = path.ravel()
    steps = rows - rows[first[path]]
    steps[:, _AZIMUTHS] = wrap_angle(steps[:, _AZIMUTHS])
    share_of = (path == np.arange(len(first))[:, None]) * weights  # (paths, rows)
    mean = rows[first] + share_of @ steps / share_of.sum(axis=1, keepdims=True)
    drift = share_of @ (moments * (rows[:, packed.DELAY] - mean[path, packed.DELAY])) * 12 / max(slots**2 - 1, 1)
    mean[:, packed.DOPPLER] -= drift / link.slot_period_s * link.pilot_subcarriers.mean() * link.scs_hz
    packed.set_gains(mean, share_of @ packed.gains_of(rows))
    return packed.advance(mean, (first_slot - middle) * link.slot_period_s)
