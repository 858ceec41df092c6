from dataclasses import replace

import msgspec
import numpy as np
import pytest

from radio_jig import SMALL, Chain, record_of, relative_error
from risflow import Flowgraph
from risflow.estimation.ml.reference import plain_fit
from risflow.model import packed
from risflow.model.metrics import cascade_nmse, to_db
from risflow.model.record import Estimate
from risflow.model.signal import pilot_tensor
from risflow.runtime import Harness
from risflow.sinks.metrics import MetricsSink
from risflow.sinks.window import window_truth


def measure(chain, estimates, truths, truths_first=True):
    sink = Harness(MetricsSink, streams={"in": chain.stream, "truth": chain.stream})
    for port, messages in [("truth", truths), ("in", estimates)][:: 1 if truths_first else -1]:
        sink.feed(*messages, port=port)
    sink.finish()
    return sink.metrics


@pytest.mark.parametrize("truths_first", [True, False])
@pytest.mark.parametrize("grid", [{}, {"subcarriers": 700, "pilot_stride": 99}])
def test_medians_are_those_of_the_plain_nmse_in_any_order_of_arrival(truths_first, grid):
    chain = Chain(SMALL | grid)
    chain.bursts(5)
    truths = [truth.paths for truth in chain.truths]
    found = [
        replace(paths, delay_s=paths.delay_s + 1e-11 * 3**n, bs_aod_rad=paths.bs_aod_rad + 1e-3)
        for n, paths in enumerate(truths)
    ]
    found[4] = found[4].take([0, 2])
    records = [record_of(paths, n, 5e-4) for n, paths in enumerate(found)]
    metrics = measure(chain, records, chain.truths, truths_first)
    for key, pilot_band in (("nmse_db", False), ("pilot_band_nmse_db", True)):
        errors = [cascade_nmse(chain.link, *pair, pilot_band=pilot_band) for pair in zip(truths, found, strict=True)]
        assert metrics[key] == pytest.approx(to_db(np.median(errors)), abs=0.006)


def test_failures_count_as_0_db_and_an_estimate_without_truth_only_as_a_status():
    chain = Chain()
    chain.bursts(2)
    records = [Estimate(subframe=n, time_s=n * 5e-4, status="invalid") for n in range(3)]
    assert measure(chain, records, chain.truths) == {"nmse_db": 0, "pilot_band_nmse_db": 0, "status": {"invalid": 3}}


@pytest.mark.parametrize(("window", "hop"), [(4, 6), (9, 3)])
def test_the_truth_of_a_window_is_the_geometry_that_fits_its_samples_best(window, hop):
    chain = Chain(channel={"snr_db": float("inf"), "turn_rad_per_s": 0}, buffer={"window": window, "hop": hop})
    tensor = chain.tensors(3)[1]
    truth = packed.unpack(window_truth(chain.truths, hop, window))
    best = plain_fit(tensor.y, tensor.link, truth, ["delay_s", "doppler_hz"])
    misses = [relative_error(pilot_tensor(tensor.link, paths), tensor.y) for paths in (truth, best)]
    assert misses[0] < 1.1 * misses[1] < 2e-3


@pytest.mark.parametrize("buffer", [{"window": 16, "hop": 8}, {"window": 8, "hop": 12}])
def test_windows_that_span_subframes_are_as_good_as_the_others(buffer):
    def nmse_db(buffer):
        settings = {"estimator.track": False, "sink.type": "metrics"} | {f"buffer.{k}": v for k, v in buffer.items()}
        return Flowgraph.load("realtime", settings).run(30, in_process=True)["metrics"]["nmse_db"]

    assert nmse_db(buffer) < nmse_db({}) + 1


def test_a_path_that_is_born_within_a_window_counts_with_its_share():
    chain = Chain(channel={"appear_at": [1]})
    chain.bursts(2)
    born = window_truth(chain.truths, 1, 4)[-1]
    assert np.hypot(*born[packed.GAIN]) == pytest.approx(abs(chain.truths[1].paths.gain[-1]) / 4)


@pytest.mark.parametrize("paths", [0, 2])
def test_a_blocked_channel_has_no_nmse(paths):
    chain = Chain(channel={"paths": paths})
    chain.bursts(1)
    record = record_of(chain.truths[0].paths)
    chain.truths[0].rows[:, packed.GAIN_RE :] = 0
    assert measure(chain, [record], chain.truths)["nmse_db"] is None


def test_without_truth_there_is_no_nmse():
    sink = Harness(MetricsSink, unconnected=["truth"])
    sink.run([Estimate(status="ok"), Estimate(status="poor_fit"), Estimate(status="ok")])
    assert sink.metrics == {"status": {"ok": 2, "poor_fit": 1}}


@pytest.mark.parametrize("ms_antennas", [2, 16])
def test_many_rays_are_scored_as_by_the_plain_nmse_and_not_pair_by_pair(monkeypatch, ms_antennas):
    chain, rng = (
        Chain(
            {
                "subcarriers": 64,
                "ris_cells": 64,
                "ris_radius_wavelengths": 5,
                "ms_antennas": ms_antennas,
                "streams": 2,
                "slots": 2,
                "physical": 1,
            }
        ),
        np.random.default_rng(0),
    )
    chain.bursts(1)
    rows = np.repeat(chain.truths[0].rows[:1], 800, axis=0)
    for column, most in ((packed.MS_AOA, 3), (packed.RIS_AOD, -1.5), (packed.DELAY, 9e-7)):
        rows[:, column] = most * rng.random(len(rows))
    rows[:, packed.GAIN] = rng.normal(size=(len(rows), 2)) / np.arange(1, len(rows) + 1)[:, None]
    truth, found = packed.unpack(rows), packed.unpack(rows[:8])
    monkeypatch.setattr("risflow.sinks.metrics._mean_nmse", lambda rows, *_: len(rows) == 1 or pytest.fail("by pairs"))
    metrics = measure(chain, [record_of(found)], [msgspec.structs.replace(chain.truths[0], rows=rows)])
    for key, pilot_band in (("nmse_db", False), ("pilot_band_nmse_db", True)):
        exact_db = to_db(cascade_nmse(chain.link, truth, found, pilot_band=pilot_band))
        assert metrics[key] == pytest.approx(exact_db, abs=0.1)
