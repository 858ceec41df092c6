"""The figure shows what is in the tensor. The records here are made from the truth, so no estimator runs."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

import risflow as rf
from risflow.model.record import bs_path_records, path_records
from risflow.plotting import plot_estimate

RNG = np.random.default_rng(0)
LINK = rf.LinkSettings(physical=1, streams=2, symbols=2, half_slots=4, slot_period_s=125e-6).draw(RNG)
TRUTH = rf.Paths(
    bs_aod_rad=0.9,
    ris_aoa_rad=-2.2,
    ms_aoa_rad=[1.0, 2.0],
    ris_aod_rad=[-0.4, -1.1],
    delay_s=[2e-7, 8e-7],
    doppler_hz=[-900.0, 5400.0],
    gain=[1, 0.1j],
)
Y = rf.simulate(LINK, TRUTH, 40, RNG)


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def record_of(paths):
    return rf.Estimate(status="ok", paths=path_records(paths), bs_paths=bs_path_records(paths))


def peak_of(axes):
    image = axes.images[0]
    power_db, (left, right, low, high) = image.get_array(), image.get_extent()
    row, column = np.unravel_index(power_db.argmax(), power_db.shape)
    place = np.linspace(left, right, power_db.shape[1])[column], np.linspace(low, high, len(power_db))[row]
    return *place, power_db.max()


def marks(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata()


def test_the_paths_stand_on_their_peaks_and_point_their_way():
    figure = plot_estimate(record_of(TRUTH), Y, LINK, truth=TRUTH)
    figure.canvas.draw()
    received, residual, _, directions = figure.axes
    assert peak_of(received) == (pytest.approx(200, abs=10), pytest.approx(-900, abs=70), 0)
    assert peak_of(residual)[2] < -50
    assert marks(received, "estimate") == pytest.approx(marks(received, "truth"))
    assert marks(received, "estimate")[0] == pytest.approx([200, -900])
    assert marks(directions, "estimate") == pytest.approx(np.array([[-0.4, 0], [-1.1, -20]]))
    assert marks(directions, "BS")[0, 0] == -2.2


def test_a_missed_path_shows_in_the_residual_at_its_alias():
    received, residual, *_ = plot_estimate(record_of(TRUTH.take([0])), Y, LINK, truth=TRUTH).axes
    alias = [800, 5400 - 1 / LINK.slot_period_s]
    assert marks(received, "truth")[1] == pytest.approx(alias)
    assert peak_of(residual)[:2] == (pytest.approx(alias[0], abs=10), pytest.approx(alias[1], abs=250))


def test_lost_samples_and_the_estimators_corrections_leave_no_residual():
    y, missing = Y.copy(), np.arange(LINK.slots) == 2
    y[..., 2], y[:, :, 5], y[0, 0, 0, 0] = 1e3, 0, np.nan
    link, settings = replace(LINK, physical=0), rf.EstimatorSettings(physical=1)
    assert peak_of(plot_estimate(record_of(TRUTH), y, link, missing=missing, settings=settings).axes[1])[2] < -50
    assert peak_of(plot_estimate(record_of(TRUTH), y, link, missing=missing).axes[1])[2] > -30


def test_a_record_without_paths_says_why():
    figure = plot_estimate(rf.Estimate(status="no_signal", reason="silence"), 0 * Y, LINK)
    figure.canvas.draw()
    assert "no_signal (silence)" in figure.get_suptitle()


def test_a_tensor_of_another_link_is_refused():
    with pytest.raises(rf.InputError, match=r"y: expected shape \(4, 4, 32, 8\)"):
        plot_estimate(record_of(TRUTH), Y[1:], LINK)
