"""The beams of a steered subframe, and the link set-up that they make."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risflow.model.link import LinkSetup


class Beams(NamedTuple):
    """Precoder and combiners have unit norm, and the pattern unit modulus."""

    precoder: np.ndarray  # (N_BS,)
    pattern: np.ndarray  # (N_R,)
    combiners: np.ndarray  # (vehicles, N_MS)


def steered_link(link: LinkSetup, beams: Beams, vehicle: int) -> LinkSetup:
    """The set-up of a steered subframe: the beams on the first stream, and one pattern in every half slot."""
    first = np.eye(1, link.streams)
    return replace(
        link,
        precoder=beams.precoder[:, None] * first,
        combiner=beams.combiners[vehicle, :, None] * first,
        ris_patterns=np.repeat(beams.pattern[:, None], link.half_slots, axis=1),
    )
