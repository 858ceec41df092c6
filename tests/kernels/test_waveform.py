"""The kernels of raw samples beside NumPy, at sizes with every kind of factor, and with channels to spare."""

import numpy as np
import pytest

from radio_jig import relative_error
from risflow.kernels import samples
from risflow.kernels.fourier import padded, roots_of
from risflow.kernels.noise import fill_noise
from risflow.kernels.waveform import Echoes, Framing, add_echoes, convert, modulate, take_with_noise

SHAPES = pytest.mark.parametrize(("size", "channels"), [(2, 1), (64, 4), (128, 3), (180, 5), (74, 9)])


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def framing_of(size):
    prefixes = np.array([size, 0, size // 4])
    starts = np.append(0, np.cumsum(prefixes + size))
    return Framing(starts, starts[:-1] + prefixes, roots_of(size))


@SHAPES
def test_pick(size, channels):
    windows, places, late = normal(3, channels, size), np.arange(size)[::-2].copy(), np.array([0, -17.3, 0.4])
    found = np.empty((3, channels, len(places)), np.complex64)
    samples.pick(windows, roots_of(size), places, places / size, late, found)
    spectra = np.fft.fft(windows.astype(complex), norm="ortho")[..., places]
    assert relative_error(found, spectra * np.exp(-2j * np.pi * late[:, None, None] * places / size)) < 5e-7


@pytest.mark.parametrize("odd", [-9.0, np.inf, np.nan])
def test_levels(odd):
    parts, sums = normal(50).view(np.float32), np.zeros(24, np.float32)
    parts[30] = odd
    runs = np.pad(parts, (0, 20)).reshape(5, 24)
    np.testing.assert_array_equal(samples.levels(parts, sums), np.abs(runs).max(axis=1))
    np.testing.assert_allclose(sums, runs.sum(axis=0), atol=1e-5)


@SHAPES
def test_modulate(size, channels):
    grid, gains, framing = normal(3, channels, size // 2 + 1), normal(3), framing_of(size)
    places = np.append(np.arange(1, size, 2), size)
    found = np.empty((framing.starts[-1], padded(channels)), np.complex64)
    modulate(grid, places, gains, framing, found)
    for j, own in enumerate(np.split(np.arange(len(found)), framing.starts[1:-1])):
        waves = np.exp(-2j * np.pi * np.outer(own - framing.bodies[j], places[:-1]) / size)
        assert relative_error(found[own, :channels], gains[j] * waves @ grid[j, :, :-1].T) < 5e-7


@SHAPES
def test_add_echoes(size, channels):
    framing, rng, turns = framing_of(size), np.random.default_rng(0), np.fft.fftfreq(size)
    waveform, combined = normal(framing.starts[-1], padded(channels)), normal(3, size, padded(channels))
    sent, reflected = normal(2, channels, size)[[0, 0, 1]], normal(3, 2, size, seed=1)
    planes = (np.ascontiguousarray(np.stack([each.real, each.imag], axis=2)) for each in (sent, reflected))
    halves, origins, edges = np.array([0, 1, 0]), framing.bodies + 1, framing.starts + np.array([[-3], [0], [5]])
    late, phases, steps = rng.uniform(-0.5, 0.5, (3, 3)), rng.uniform(0, 1, 3), rng.uniform(-0.1, 0.1, 3)
    timing = halves, origins, late, edges, phases, steps
    echoes = Echoes(turns.astype(np.float32), np.array([2, 3]), *planes, combined, *timing)
    found = normal(len(waveform) + 2, padded(channels))
    expected = found.astype(complex)
    add_echoes(waveform, framing, echoes, found)
    for path, j in np.ndindex(3, 3):
        n = np.arange(max(edges[path, j], 0), min(edges[path, j + 1], len(found)))
        spectra = np.fft.fft(waveform[framing.bodies[j] :][:size, :channels].T.astype(complex))
        beam = (spectra * sent[path]).sum(axis=0) * reflected[path, halves[j]]
        angles = np.outer(n - origins[j] - late[path, j], turns) + (phases[path] + steps[path] * n)[:, None]
        expected[n] += np.exp(2j * np.pi * angles) * beam @ combined[path]
    assert relative_error(found, expected) < 1e-6


@pytest.mark.parametrize("streams", [1, 4, 6])
def test_take_with_noise(streams):
    colour, signal = np.zeros((padded(streams),) * 2, np.complex64), normal(700, padded(streams))
    colour[:streams, :streams], parts = normal(streams, streams), np.empty((2, 600 * streams), np.float32)
    fill_noise(np.uint64(5), 9, 0, *parts)
    expected = signal[:600] + (parts[0] + 1j * parts[1]).reshape(600, -1) @ colour[:streams]
    take_with_noise(signal, colour, streams, np.uint64(5), 9, found := np.empty_like(expected))
    assert relative_error(found, expected) < 5e-7
    assert (signal[:600].any(), signal[600:].all()) == (False, True)


@pytest.mark.parametrize("levels", [0.0, 8.0])
def test_convert(levels):
    values, turns, dc = normal(300, 8), normal(300).real.copy(), normal(8)
    expected = (values * np.exp(2j * np.pi * turns.astype(float))[:, None] + dc).view(float)
    if levels:
        expected = np.rint(0.3 * levels * expected).clip(-levels, levels - 1) / levels
    convert(values, turns, dc, 0.3, levels)
    np.testing.assert_allclose(values.view(np.float32), expected, atol=5e-6)
