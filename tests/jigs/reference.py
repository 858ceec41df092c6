"""Reads the reference captures with NumPy alone, so that tests of the model do not lean on risflow's readers."""

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.paths import BsPaths, Paths


def load_capture(path):
    """The file's variables, its link set-up and its true paths."""
    data = dict(np.load(path))
    given = {
        key: value if value.ndim else value.item()
        for key, value in data.items()
        if key in LinkSetup.__dataclass_fields__
    }
    if "Y" in data:
        given |= {"pilots": data["Y"].shape[2], "slots": data["Y"].shape[3]}
    link = LinkSetup(precoder=data["F"], combiner=data["W"], pilot_symbols=data["X"], ris_patterns=data["Xi"], **given)
    truth = {name: data[f"true_{name}"] for name in Paths.__dataclass_fields__ if f"true_{name}" in data}
    if "true_bs_paths_gain" not in data:
        return data, link, Paths(**truth)
    bs_paths = BsPaths(**{name: data[f"true_bs_paths_{name}"] for name in BsPaths.__dataclass_fields__})
    return data, link, Paths(bs_aod_rad=0, ris_aoa_rad=0, **truth).with_bs_paths(bs_paths)
