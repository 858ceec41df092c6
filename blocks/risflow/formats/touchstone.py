"""One S-parameter of a Touchstone file, through scikit-rf."""

import io
import re

import numpy as np

from risflow.errors import InputError


def is_touchstone(name: str) -> bool:
    """By its ending, which in version 1 is all that tells the number of ports."""
    return bool(re.search(r"\.(s\d+p|ts)$", name, re.IGNORECASE))


def parse_touchstone(text: str, name: str, parameter: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The values, (1, K), and their frequencies in Hz. By default those of S21, or of S11 if there is one port."""
    try:
        from skrf.io import Touchstone  # and not Network, which would first try the file as a pickle
    except ImportError:
        raise InputError("Touchstone files need scikit-rf: pip install 'risflow[touchstone]'") from None

    file = io.StringIO(text)
    file.name = name.lower()
    try:
        parsed = Touchstone(file)
        frequencies_hz, matrices = parsed.get_sparameter_arrays()
    except Exception as error:  # its parser raises whatever it meets
        raise InputError(f"this is no valid Touchstone file, or it is cut short ({error})") from None
    if not len(frequencies_hz):
        raise InputError("this Touchstone file holds no frequency")
    if parsed.noise is not None and parsed.noise.shape[1] != 5:  # in version 1, a step down starts the noise data
        raise InputError("its frequencies fall, which a two-port Touchstone file cannot hold; save the sweep as CSV")
    ports = matrices.shape[1]
    parameter = parameter or ("S21" if ports > 1 else "S11")
    found = re.fullmatch(r"s?(?:(\d)(\d)|(\d+)[,_](\d+))", parameter.lower())
    places = [int(each) - 1 for each in found.groups() if each] if found else [-1]
    if not 0 <= min(places) <= max(places) < ports:
        raise InputError(f"--parameter: expected one of S11 to S{ports}{ports}, got {parameter!r}")
    if not (values := matrices[None, :, places[0], places[1]]).any():
        raise InputError(f"{parameter} is zero throughout, so it was not measured; choose another with --parameter")
    return values, frequencies_hz
