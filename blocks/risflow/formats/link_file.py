"""A link set-up in a file of its own: the keys of a capture, with `pilots` and `slots` in place of Y."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from risflow.formats.capture_keys import COMPENSATION_KEY, MATRICES, PREFIX_KEY, SCALARS
from risflow.formats.output import replacing
from risflow.formats.stored import Variable
from risflow.inputs.text import check_version
from risflow.model.link import POSITIONS, LinkSetup

_VERSION_KEY, _VERSION = "risflow_link_version", 2


def write_link(path: Path, link: LinkSetup) -> None:
    """As .npz."""
    names = MATRICES | {key: key for key in (*SCALARS, *POSITIONS, PREFIX_KEY, "frequencies_hz", "pilots", "slots")}
    values = {key: value for key, name in names.items() if (value := getattr(link, name)) is not None}
    # A reader of version 1 would pass over the compensation, and can read all else.
    values |= {_VERSION_KEY: 1}
    if link.phase_compensation_hz:
        values |= {_VERSION_KEY: _VERSION, COMPENSATION_KEY: link.phase_compensation_hz}
    with replacing(path) as file:
        np.savez(file, **values)


def of_known_version(variables: Iterable[Variable]) -> Iterator[Variable]:
    """The variables of a link file, unless a later risflow wrote it."""
    for variable in variables:
        if variable.name == _VERSION_KEY and not variable.unusable and not variable.shape:
            check_version(int(variable.read().real), _VERSION, "the link file")
        else:
            yield variable
