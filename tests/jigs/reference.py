"""Reads the reference captures with NumPy alone, so that tests of the model do not lean on risflow's readers."""

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.paths import Paths


def load_capture(path):
    """The file's variables, its link set-up and its true paths."""
    data = dict(np.load(path))
    scalars = ("carrier_hz", "scs_hz", "subcarriers", "ris_radius_wavelengths", "slot_period_s")
    link = LinkSetup(
        precoder=data["F"],
        combiner=data["W"],
        pilot_symbols=data["X"],
        ris_patterns=data["Xi"],
        pilots=data["Y"].shape[2],
        slots=data["Y"].shape[3],
        **{key: data[key].item() for key in scalars},
    )
    truth = {key[5:]: value for key, value in data.items() if key.startswith("true_") and "noise" not in key}
    return data, link, Paths(**truth)
