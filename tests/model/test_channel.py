import zipfile
from dataclasses import replace

import msgspec
import numpy as np
import pytest

import risflow as rf
from risflow.estimation.ml.dense import channel_of
from risflow.model.record import PathCovariance
from risflow.runtime.transport.wire import Copier
from room_jig import error_db, findings, gaussian, noise_covariance, rician

COVARIANCE = PathCovariance((("paths", 0, "delay_s"), ("bs_paths", 0, "gain_im")), np.diag([1e-20, 2.0]))


@pytest.fixture(scope="module")
def case():
    link, paths, rng = rician(0, speed_kmh=0, physical=1)
    clean = rf.pilot_tensor(link, paths)
    background = rf.pilot_tensor(replace(link, ris_patterns=link.ris_patterns[:, :1]), paths.take([1])) * 30
    y, noise = rf.simulate(link, paths, 20, rng) + background, noise_covariance(link, paths, 20)
    found = findings(link, y, paths.take([0]), noise, direct_paths=True)._replace(path_covariance=COVARIANCE)
    return channel_of(found), link, paths, clean + background


def test_the_cells_are_the_true_cascade_within_their_variance(case):
    channel, link, paths, _ = case
    cells = channel.cells(np.eye(4), np.eye(4))
    true = np.stack([rf.cascade_channel(link, paths, k, 2) for k in link.pilot_subcarriers], axis=-1)
    errors = np.abs(cells.mean[..., 1] - true.reshape(4, 4, 16, 16)) ** 2
    assert error_db(cells.mean[..., 1].ravel(), true.ravel()) < -30
    assert 0.5 < errors.mean() / cells.variance.mean() < 2


def test_the_cells_and_the_background_add_up_to_the_prediction(case):
    channel, link, _, received = case
    cells = channel.cells()
    by_beam = np.einsum("bsckm,ct->bstkm", cells.mean, link.ris_patterns) + cells.background[:, :, None]
    summed = np.einsum("bstkm,bn->nstkm", by_beam, link.pilot_symbols).reshape(link.tensor_shape)
    assert error_db(summed, channel.predict().y) < -100
    assert error_db(summed, received) < -30


def test_new_patterns_are_calibrated_as_the_measured_ones(tmp_path):
    link, paths, rng = rician(1, speed_kmh=0)
    gains = rf.ElementGains(*(np.exp(1j * rng.standard_normal(count)) for count in (16, 4, 4)))
    np.savez(tmp_path / "gains.npz", version=1, **gains._asdict())
    real = gains.applied_to(replace(link, combiner=link.combiner.conj()))
    settings = {"calibration": str(tmp_path / "gains.npz"), "hermitian_combiner": True}
    channel = channel_of(findings(real, rf.simulate(real, paths, 30, rng), **settings))
    patterns, combiner = gaussian(rng, 16, 5), gaussian(rng, 4, 4)
    true = rf.pilot_tensor(gains.applied_to(replace(link, ris_patterns=patterns, combiner=combiner.conj())), paths)
    assert error_db(channel.predict(patterns, combiner=combiner).y, true) < -30


@pytest.mark.parametrize("bare", [False, True])
def test_a_channel_survives_a_file_and_the_wire(case, tmp_path, bare):
    channel = msgspec.structs.replace(case[0], subframe=7, gains=rf.ElementGains.ones(case[1]))
    if bare:
        empty = dict.fromkeys(("dense", "background", "path_covariance", "gains"))
        channel = msgspec.structs.replace(channel, paths=channel.paths.take([]), **empty)
    rf.write_channel(tmp_path / "channel.npz", channel)
    for copy in (rf.read_channel(tmp_path / "channel.npz"), Copier(rf.Channel)(channel)):
        for found, expected in zip(copy.predict(), channel.predict(), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-12)
        np.testing.assert_equal(copy.path_covariance, channel.path_covariance)
        assert (copy.subframe, copy.expected_error_db) == (7, channel.expected_error_db)
        assert copy.link.same_as(channel.link)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2 is newer"),
        ({"dense.core": None}, "dense.core: this key is missing"),
        ({"dense.cells": np.ones((3, 3))}, r"dense.cells: expected shape \(16, "),
        ({"cell_variance": np.full(16, np.nan)}, "cell_variance: expected finite"),
        ({"paths.gain": np.array([{}])}, "paths.gain: expected numbers, got pickled"),
        ({"path_covariance.names": [[0, 0, 99]]}, "path_covariance.names"),
    ],
)
def test_a_damaged_file_is_refused_by_its_key(case, tmp_path, change, cause):
    rf.write_channel(path := tmp_path / "channel.npz", case[0])
    np.savez(path, **{key: value for key, value in (dict(np.load(path)) | change).items() if value is not None})
    with pytest.raises(rf.InputError, match=f"channel.npz: .*{cause}"):
        rf.read_channel(path)


def test_a_file_that_is_cut_short_is_refused(case, tmp_path):
    rf.write_channel(path := tmp_path / "channel.npz", case[0])
    assert zipfile.is_zipfile(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(rf.InputError, match="cut short"):
        rf.read_channel(path)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"ris_patterns": np.ones((3, 16))}, "Xi: expected numbers in 16 rows.*transpose"),
        ({"ris_patterns": np.full((16, 2), np.nan)}, "Xi: expected finite"),
        ({"precoder": np.eye(4, 2)}, "W: expected 2 columns"),
    ],
)
def test_what_cannot_be_predicted_is_refused(case, given, cause):
    with pytest.raises(rf.InputError, match=cause):
        case[0].predict(**given)
