"""Compare with the truth an estimate from a receiver that has its own clock."""

import numpy as np

from risflow.kernels.path_responses import cascade_leads, element_phasors, products
from risflow.model import packed
from risflow.model.link import LinkSetup
from risflow.model.signal import delay_response, doppler_response
from risflow.simulation.air import places_of

_STEPS = 3


def aligned_rows(link: LinkSetup, true_rows: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Packed paths with the one delay, Doppler and complex gain added to all that brings them nearest to the truth."""
    if not len(rows) or not len(true_rows):
        return rows
    count, subcarriers, times_s = len(true_rows), link.pilot_subcarriers, link.symbol_times().slots_s
    ratio = float(link.frequency_ratios(subcarriers.mean()))
    overlaps = np.ones((count + len(rows), len(rows)), complex)
    for leads in cascade_leads(np.concatenate([true_rows, rows]), places_of(link)):
        waves = element_phasors(leads, ratio)
        overlaps *= products(waves[:, count:].copy(), waves, True).T

    def weights(each: np.ndarray) -> np.ndarray:
        over_slots = doppler_response(each[:, packed.DOPPLER], times_s).T * packed.gains_of(each)
        return delay_response(link, each[:, packed.DELAY], subcarriers)[:, None] * over_slots

    true, rows = weights(true_rows).conj() @ overlaps[:count], rows.copy()
    # The pair of paths that matters most gives the start, and the phase of ⟨H, Ĥ⟩ over pilots and slots the rest.
    pairs = np.abs(overlaps[:count] * np.outer(packed.gains_of(true_rows), packed.gains_of(rows)))
    true_path, path = np.unravel_index(pairs.argmax(), pairs.shape)
    common = [packed.DELAY, packed.DOPPLER]
    rows[:, common] += true_rows[true_path, common] - rows[path, common]
    axes = np.meshgrid(-2 * np.pi * link.scs_hz * subcarriers, 2 * np.pi * times_s, indexing="ij")
    slopes = np.stack([(axis - axis.mean()).ravel() for axis in axes], axis=1)
    for _ in range(_STEPS):
        inner = (true * weights(rows)).sum(axis=2).ravel()
        phases_rad = np.angle(inner * inner.sum().conjugate())
        rows[:, common] -= phases_rad @ slopes / np.maximum((slopes**2).sum(axis=0), 1e-300)
    found = weights(rows)
    energy = (found.conj() @ overlaps[count:] * found).sum().real
    packed.set_gains(rows, packed.gains_of(rows) * (true * found).sum().conjugate() / (energy or 1.0))
    return rows
