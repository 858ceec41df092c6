"""New beams and patterns in every subframe, from a seed that both ends of the link know."""

import copy
import hashlib

import numpy as np

from risflow.model.link import LinkSetup

_BITS = 16


def redrawn(link: LinkSetup, subframe: int) -> LinkSetup:
    """The set-up of one subframe of a link that has a `redraw_seed`; any other link is returned as it is.

    Subframe 0 has the link's own F, W and Ξ. In the others each entry is turned by a phase of its own, in the steps
    that the RIS can make. The phases come from SHAKE-128, so that any language, in any version, draws the same.

    Args:
        link: The set-up of subframe 0.
        subframe: The number of the subframe, from 0.
    """
    if (seed := link.redraw_seed) is None:
        return link
    drawn = copy.copy(link)  # the checks of a new set-up would take longer than its subframe lasts
    object.__setattr__(drawn, "redraw_seed", None)
    if subframe == 0:
        return drawn
    for key, name, bits in (("F", "precoder", None), ("W", "combiner", None), ("Xi", "ris_patterns", link.ris_bits)):
        matrix, bits = getattr(link, name), bits or _BITS
        words = np.frombuffer(hashlib.shake_128(f"{key} {seed} {subframe}".encode()).digest(2 * matrix.size), "<u2")
        matrix = matrix * np.exp(2j * np.pi / 2**bits * (words >> (_BITS - bits))).reshape(matrix.shape)
        matrix.flags.writeable = False
        object.__setattr__(drawn, name, matrix)
    return drawn
