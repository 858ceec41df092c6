"""A made-up subframe, on which a method compiles or loads its kernels before the first real one."""

from dataclasses import replace
from typing import Any

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.paths import BsPaths, Paths
from risflow.model.signal import simulate


def made_up_subframe(*, echo: bool = False, **dimensions: Any) -> tuple[np.ndarray, LinkSetup]:
    """A tiny tensor of two paths and its set-up, to compile kernels on."""
    rng = np.random.default_rng(0)
    link = LinkSettings(ris_cells=32, ris_radius_wavelengths=2.0, pilots=8, **dimensions).draw(rng)
    paths = Paths(
        bs_aod_rad=0.9,
        ris_aoa_rad=-2.2,
        ms_aoa_rad=np.array([1.0, 2.0]),
        ris_aod_rad=np.array([-0.4, -1.1]),
        delay_s=np.array([2e-7, 8e-7]),
        doppler_hz=np.array([-900.0, 1400.0]),
        gain=np.array([1, 0.7j]),
    )
    if echo:
        values = {"bs_aod_rad": 0.4, "ris_aoa_rad": -2.7, "delay_s": 3e-7, "gain": 0.3}
        paths = replace(paths, bs_echoes=BsPaths(**{name: np.array([value]) for name, value in values.items()}))
    return simulate(link, paths, 20.0, rng), link
