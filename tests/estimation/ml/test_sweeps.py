"""A network analyser's sweeps as a capture, with only the settings that docs/sweeps.md calls for."""

import os
import warnings

import numpy as np
import pytest

import analyser
from risflow import LinkSetup, make_estimator, open_capture
from risflow.errors import told

TRIALS = int(os.environ.get("SWEEP_TRIALS", "30"))


def estimate(sweeps):
    frequencies_hz = analyser.FREQUENCIES_HZ
    count, step_hz = len(frequencies_hz), frequencies_hz[1] - frequencies_hz[0]
    carrier_hz = frequencies_hz[0] + (count / 2 - 1) * step_hz
    link = LinkSetup(
        **{"precoder": [[1]], "combiner": [[1]], "pilot_symbols": [[1]], "ris_patterns": (1 - 2 * sweeps.bits).T},
        **{"pilots": count, "slots": 1, "subcarriers": count, "scs_hz": step_hz, "carrier_hz": carrier_hz},
        physical=1,
        ris_positions_wavelengths=analyser.CELLS_M * carrier_hz / analyser.LIGHT_MPS,
    )
    survey = {"ris_aoa_rad": sweeps.transmitter.azimuth_rad, "bs_distance_m": sweeps.transmitter.distance_m}
    estimator = make_estimator(
        **survey, ris_aod_range_rad=analyser.FRONT_RAD, direct_paths=True, doppler_range_hz=(0, 0)
    )
    return estimator.estimate(sweeps.s21[None, :, :, None], link)


@pytest.mark.filterwarnings("ignore::risflow.InputWarning")
@pytest.mark.parametrize("rough", [False, True], ids=["plain", "rough"])
@pytest.mark.parametrize("steered", [False, True], ids=["random", "steered"])
def test_the_strongest_path_points_at_the_receiver(steered, rough):
    errors_rad, stds_rad = np.empty((2, TRIALS))
    for trial in range(TRIALS):
        sweeps = analyser.measure(np.random.default_rng(1000 + trial), steered=steered, rough=rough)
        record = estimate(sweeps)
        path = record.paths[0]
        errors_rad[trial], stds_rad[trial] = abs(path.ris_aod_rad - sweeps.receiver.azimuth_rad), path.std.ris_aod_rad
        assert record.bs_aod_rad is path.ms_aoa_rad is path.doppler_hz is None
    median_deg, within = np.degrees(np.median(errors_rad)), np.mean(errors_rad < np.radians(2))
    covered = np.mean(errors_rad < 1.96 * stds_rad)
    print(f"median {median_deg:.2f}°, within 2° {within:.0%}, within 1.96 σ {covered:.0%}")
    assert median_deg < 0.6
    assert within >= 0.9
    assert covered >= 0.75


def estimate_file(shared, name, ris_aoa_rad, change=np.asarray):
    """The record of one of the faulty sweeps, and the warnings."""
    settings = {"ris_aod_range_rad": analyser.FRONT_RAD, "direct_paths": True, "doppler_range_hz": (0, 0)}
    with open_capture(shared / f"faults/sweep-{name}.npz") as capture, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        told.clear()
        (sweeps,) = capture.subframes()
        record = make_estimator(ris_aoa_rad=ris_aoa_rad, bs_distance_m=4, **settings).estimate(
            change(sweeps.y), capture.link
        )
    return record, " ".join(str(each.message) for each in said)


def test_the_physicists_sign_gets_a_hint_and_the_right_one_none(shared):
    assert "its conjugate fits 23 dB better" in estimate_file(shared, "conjugate", -1.5708)[1]
    record, said = estimate_file(shared, "reference", -1.5708)
    assert ([path.ris_aod_rad for path in record.paths], said) == ([pytest.approx(-0.9, abs=1e-3)], "")


def test_traces_that_belong_to_the_pattern_before_give_no_path(shared):
    record, said = estimate_file(shared, "stale", -2.0)
    assert (record.status, record.paths) == ("poor_fit", [])
    assert "the order of Xi's rows and columns" in said
    assert "source." not in said


def test_the_physicists_sign_gets_its_hint_at_uneven_frequencies_too(shared):
    assert "its conjugate fits" in estimate_file(shared, "segments", -2.0, np.conj)[1]
