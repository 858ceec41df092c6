"""Writes a laboratory's capture, once it is known to open."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risflow.errors import InputError
from risflow.formats.capture_keys import content_of
from risflow.formats.estimate_arrays import save_arrays
from risflow.formats.stored import Variable, blaming
from risflow.formats.sweep_keys import FREQUENCIES_KEY, METRES_KEY, POWER_KEY, STATES_KEY, VERSION, check_changing


@dataclass(kw_only=True)
class _Held(Variable):
    values: np.ndarray

    def read(self) -> np.ndarray:
        return self.values.astype(complex)


def write_sweeps(
    path: Path,
    readings: np.ndarray,
    patterns: np.ndarray,
    places_m: np.ndarray,
    frequencies_hz: np.ndarray,
    source: str,
    states: np.ndarray | None = None,
) -> None:
    """As .npz or .mat. Readings are (N_st, K), complex or in dBm, and messages about them name their `source`."""
    key = "Y" if np.iscomplexobj(readings) else POWER_KEY
    arrays = {key: readings[:, 0] if key == POWER_KEY and readings.shape[1] == 1 else readings}
    arrays |= {"Xi": patterns, METRES_KEY: places_m, FREQUENCIES_KEY: frequencies_hz}
    arrays |= {} if states is None else {STATES_KEY: states}
    with blaming(source):
        if not np.isfinite(readings).any():
            raise InputError(f"{key}: there is no reading that is not missing")
        check_changing(readings, key)
        content_of(
            _Held(name=name, shape=each.shape, real=not np.iscomplexobj(each), values=each)
            for name, each in arrays.items()
        )
    save_arrays(path, {"version": VERSION, **arrays})
