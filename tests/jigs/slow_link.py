"""The link from first principles, with whole matrices and no code of risflow's: the twin of every simulator."""

import numpy as np

C = 299_792_458.0


def positions(link):
    """Of the BS, the vehicle and the RIS, in wavelengths."""
    around = 2 * np.pi * np.arange(link.ris_cells) / link.ris_cells
    usual = (
        np.outer(np.arange(len(link.precoder)) / 2, [1, 0, 0]),
        np.outer(np.arange(len(link.combiner)) / 2, [1, 0, 0]),
        link.ris_radius_wavelengths * np.column_stack([np.cos(around), np.sin(around), 0 * around]),
    )
    given = link.bs_positions_wavelengths, link.ms_positions_wavelengths, link.ris_positions_wavelengths
    return [a if b is None else b for a, b in zip(usual, given, strict=True)]


def response(link, places, subcarrier, azimuth, elevation=0.0, curvature=0.0):
    """From each element's distance to the wave's centre."""
    towards = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    wavelength_m, frequency_hz = C / link.carrier_hz, link.carrier_hz
    ahead_m = wavelength_m * places @ towards
    if link.physical:
        frequency_hz += (subcarrier - link.subcarriers / 2) * link.scs_hz
        if curvature:
            ahead_m = 1 / curvature - np.linalg.norm(towards / curvature - wavelength_m * places, axis=1)
    return np.exp(2j * np.pi * frequency_hz * ahead_m / C) / np.sqrt(len(places))


def legs(link, paths, subcarrier, time_s):
    """G, (N_R, N_BS), and H, (N_MS, N_R)."""
    (at_bs, at_vehicle, cells), bs, offset_hz = positions(link), paths.bs_paths, subcarrier * link.scs_hz
    g, h = np.zeros((len(cells), len(at_bs)), complex), np.zeros((len(at_vehicle), len(cells)), complex)
    for n in range(len(bs)):
        arriving = response(
            link, cells, subcarrier, bs.ris_aoa_rad[n], bs.ris_elevation_rad[n], bs.ris_curvature_per_m[n]
        )
        leaving = response(link, at_bs, subcarrier, bs.bs_aod_rad[n])
        g += bs.gain[n] * np.exp(-2j * np.pi * offset_hz * bs.delay_s[n]) * np.outer(arriving, leaving)
    for n in range(len(paths)):
        direction = paths.ris_aod_rad[n], paths.ris_elevation_rad[n], paths.ris_curvature_per_m[n]
        leaving, arriving = (
            response(link, cells, subcarrier, *direction),
            response(link, at_vehicle, subcarrier, paths.ms_aoa_rad[n]),
        )
        turns = paths.doppler_hz[n] * time_s - paths.delay_s[n] * offset_hz
        h += paths.gain[n] * np.exp(2j * np.pi * turns) * np.outer(arriving, leaving)
    return g, h


def symbol_time_s(link, slot, half_slot, symbol):
    """Slots count from 1, the others from 0."""
    within = (half_slot * link.symbols + symbol + 0.5) / (link.symbols * link.half_slots) - 0.5
    return link.slot_period_s * (slot + within * link.physical)


def slow_tensor(link, paths):
    """The noise-free pilots, symbol by symbol."""
    tensor = np.empty((link.symbols, link.streams, *link.tensor_shape[1:]), complex)
    for n, t, i, m in np.ndindex(link.symbols, *link.tensor_shape[1:]):
        g, h = legs(link, paths, link.pilot_offset + (i + 1) * link.pilot_stride, symbol_time_s(link, m + 1, t, n))
        tensor[n, :, t, i, m] = (
            link.combiner.T @ h @ (link.ris_patterns[:, t] * (g @ link.precoder @ link.pilot_symbols[:, n]))
        )
    return tensor.reshape(link.tensor_shape)


def ring_cascade(link, paths):
    """Both legs' responses of the RIS, multiplied cell by cell, in the paper's model: (N_R, L)."""
    cells = positions(link)[2]
    leaving = [response(link, cells, 0, *each) for each in zip(paths.ris_aod_rad, paths.ris_elevation_rad, strict=True)]
    return (response(link, cells, 0, paths.ris_aoa_rad) * leaving).T
