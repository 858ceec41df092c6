"""The complex gains of the elements, by which real arrays differ from their drawings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.model.link import LinkSetup

# The matrix whose rows each vector multiplies.
MATRIX_OF = {"ris_gains": "ris_patterns", "bs_gains": "precoder", "ms_gains": "combiner"}


class ElementGains(NamedTuple):
    """One complex factor for each cell of the RIS, each antenna of the BS, and each antenna of the vehicle."""

    ris_gains: np.ndarray
    bs_gains: np.ndarray
    ms_gains: np.ndarray

    @classmethod
    def ones(cls, link: LinkSetup) -> "ElementGains":
        """Those of a link that is as it is drawn."""
        return cls(*(np.ones(len(getattr(link, name)), complex) for name in MATRIX_OF.values()))

    def applied_to(self, link: LinkSetup) -> LinkSetup:
        """The link with these gains on the rows of Ξ, F and W."""
        changed = {}
        for (key, name), gains in zip(MATRIX_OF.items(), self, strict=True):
            matrix = getattr(link, name)
            if len(gains) != len(matrix):
                raise InputError(
                    f"{key}: expected {len(matrix)} values, one for each element of this link, got {len(gains)}"
                )
            changed[name] = gains[:, None] * matrix
        return replace(link, **changed)
