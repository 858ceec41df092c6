"""Every form of a cascade, and the legs one after the other, against the slow sum over all pairs of paths."""

from dataclasses import replace

import numpy as np
import pytest
import tensorly

import risflow as rf
from risflow.model.signal import from_bs, path_tensors, to_vehicle

SIZES = {"bs_antennas": 3, "ms_antennas": 2, "streams": 2, "ris_cells": 6, "ris_radius_wavelengths": 0.5}


def drawn(seed, physical=1, **scenario):
    rng = np.random.default_rng(seed)
    link = rf.LinkSettings(**SIZES, symbols=3, pilots=5, subcarriers=12, slots=4, physical=physical).draw(rng)
    return link, rf.Scenario(**scenario).draw(link, rng), rng


def pairs(paths):
    """Each path from the BS on its own."""
    bs = paths.bs_paths
    for n in range(len(bs)):
        yield paths.with_bs_paths(rf.BsPaths(**{key: value[[n]] for key, value in vars(bs).items()}))


def whole(link, paths):
    columns = [[rf.cascade_channel(link, paths, k, m + 1) for m in range(link.slots)] for k in link.pilot_subcarriers]
    return np.transpose(columns, (2, 3, 0, 1))


def slow_nmse(true, found):
    return np.mean(np.sum(np.abs(true - found) ** 2, axis=(0, 1)) / np.sum(np.abs(true) ** 2, axis=(0, 1)))


@pytest.mark.parametrize("physical", [0, 1])
def test_many_echoes_give_the_sum_of_their_tensors(physical):
    link, paths, _ = drawn(physical, physical, bs_echoes=5)
    expected = sum(rf.pilot_tensor(link, each) for each in pairs(paths))
    assert np.allclose(rf.pilot_tensor(link, paths), expected, rtol=0, atol=1e-12 * np.abs(expected).max())
    assert path_tensors(link, paths.take([])).shape == (5, 0, 48)


@pytest.mark.parametrize("pilot_band", [False, True])
def test_many_rays_are_scored_as_few_are(pilot_band):
    link, paths, _ = drawn(2, paths=40, bs_echoes=3)
    found, band = paths.take(range(30)), link if pilot_band else replace(link, pilots=12)
    expected = slow_nmse(whole(band, paths), whole(band, found))
    assert rf.cascade_nmse(link, paths, found, pilot_band=pilot_band) == pytest.approx(expected, rel=1e-9)


def test_every_form_of_a_cascade_has_the_error_of_its_array():
    link, paths, rng = drawn(3, bs_echoes=1)
    true = whole(link, paths)

    def gaussian(*shape):
        return rng.standard_normal((*shape, 2)) @ [0.2, 0.2j]

    five, four = ([gaussian(size, 3) for size in sizes] for sizes in ((3, 2, 6, 5, 4), true.shape))
    weights, core, noisy = gaussian(3), 30 * gaussian(3, 3, 3, 3), true + true.std() * gaussian(*true.shape)
    into = from_bs(link, paths, np.eye(3), link.pilot_subcarriers).transpose(1, 2, 0)
    out = to_vehicle(link, paths, np.eye(2), link.pilot_subcarriers, link.symbol_times().slots_s).transpose(2, 1, 0, 3)
    for form, array in (
        (noisy, noisy),
        (noisy.reshape(3, 2, 6, 5, 4), noisy),
        (noisy[..., 0], noisy[..., :1]),
        (noisy[:, :, 0, 0], noisy[:, :, :1, :1]),
        ((into, 0.9 * out), 0.9 * true),
        (five, tensorly.cp_to_tensor((None, five)).reshape(true.shape)),
        (tensorly.cp_tensor.CPTensor((weights, four)), tensorly.cp_to_tensor((weights, four))),
        (tensorly.tucker_tensor.TuckerTensor((core, four)), tensorly.tucker_to_tensor((core, four))),
    ):
        assert rf.cascade_nmse(link, paths, form, pilot_band=True) == pytest.approx(slow_nmse(true, array), rel=1e-9)


def test_a_channel_is_scored_with_its_paths_and_its_dense_part():
    link, paths, rng = drawn(4, paths=30, speed_kmh=0)
    channel = rf.estimate_channel((rf.simulate(link, paths, 30, rng), link), max_paths=2)
    assert channel.dense is not None
    assert channel.paths.gain.any()
    found = channel.cells(np.eye(3), np.eye(2)).mean.reshape(6, 6, 5, 4)
    expected = slow_nmse(whole(link, paths), found)
    assert rf.cascade_nmse(link, paths, channel, pilot_band=True) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(rf.InputError, match="known on the pilots alone"):
        rf.cascade_nmse(link, paths, channel)


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (None, "got NoneType"),
        ("paths", "got str"),
        (np.ones((6, 5)), r"got shape \(6, 5\)"),
        (np.ones((6, 6, 12)), r"\(3, 2, 6, 5, 4\) \(N_BS, N_MS, N_R, K, M\)"),
        (np.ones((2, 3, 6, 5, 4)), "got shape"),
        ([np.ones((6, 2)), np.ones((6, 3)), np.ones((5, 2)), np.ones((4, 2))], r"got \(shape \(6, 2\), shape"),
        (np.full((6, 6), np.nan), "NaN"),
    ],
)
def test_what_is_no_cascade_is_refused_with_the_shapes(answer, said):
    link, paths, _ = drawn(0)
    with pytest.raises(rf.InputError, match=said):
        rf.cascade_nmse(link, paths, answer, pilot_band=True)
