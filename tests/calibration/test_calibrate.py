from dataclasses import replace

import numpy as np
import pytest

from bench import SMALL_RING, Bench, panel
from risflow import ElementGains, InputError, InputWarning, RecordingWriter, calibrate, pilot_tensor, redrawn
from risflow.calibration.equations import equations_of
from risflow.calibration.residuals import Residual
from risflow.estimation.settings import EstimatorSettings
from risflow.model.signal import whitener
from trials import CROOKED_LINK, CROOKED_SCENARIO, complex_normal, draw_trial

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")

ANTENNAS = {"bs_antennas": 8, "ms_antennas": 9, "pilots": 12, "slots": 4}
SHORT_RING = SMALL_RING | {"slots": 4}


def test_the_equations_hold_for_a_small_change_of_the_gains_whatever_the_paths_do():
    narrow = {"pilot_stride": 1, "scs_hz": 15e3}
    link, paths, _, _ = draw_trial(0, link=CROOKED_LINK | narrow, bs_echoes=1, **CROOKED_SCENARIO)
    change = 1e-4 * complex_normal(np.random.default_rng(0), 85)
    real = ElementGains(*np.split(1 + change, [61, 72])).applied_to(link)
    moved = replace(paths, ms_aoa_rad=paths.ms_aoa_rad + 1e-5, doppler_hz=paths.doppler_hz + 1e-3)
    left = (pilot_tensor(real, moved) - pilot_tensor(link, paths)).reshape(link.symbols, link.streams, 7, 9, 5)
    residual = Residual(link, paths, np.einsum("rs,ns...->nr...", whitener(link), left), 1e-9)
    slopes, values, _ = equations_of(residual, EstimatorSettings())
    assert np.linalg.norm(slopes @ np.append(change.real, change.imag) - values) < 5e-3 * np.linalg.norm(values)


def test_64_subframes_of_the_papers_ring_predict_fresh_beams_and_patterns():
    bench = Bench(0)
    calibration = calibrate(bench.captures(64), **bench.settings)
    assert np.median(bench.prediction_errors_db(calibration.gains, 7)) < -45
    assert calibration.improvement_db > 30
    assert len(calibration.rounds) <= 7


@pytest.mark.parametrize(
    ("link", "options", "settings"),
    [
        (SHORT_RING, {"surveyed": False}, {}),
        (ANTENNAS | panel(6), {}, {}),
        (SHORT_RING | {"physical": 0}, {"jammer_db": 20}, {}),
        (SMALL_RING, {"direct_db": 0, "phase_noise_db": 0}, {"direct_paths": True}),
    ],
    ids=["unsurveyed", "panel", "jammed", "direct"],
)
def test_other_links_are_calibrated_too(link, options, settings):
    bench = Bench(1, link, **options)
    bench.settings |= settings
    calibration = calibrate(bench.captures(16), **bench.settings)
    assert np.median(bench.prediction_errors_db(calibration.gains, 7)) < -30


def test_a_dead_and_a_reversed_cell_are_found_among_captures_of_nonsense():
    bench = Bench(2, SHORT_RING, errors=0)
    broken = ElementGains(np.ones(40), np.ones(8), np.ones(9))
    broken.ris_gains[[5, 17]] = 0, -1
    links = [bench.links.draw(bench.rng) for _ in range(20)]
    captures = [(bench.captures(1, broken.applied_to(link))[0][0], link) for link in links]
    y, link = captures[0]
    captures += [(y, links[1]), (complex_normal(bench.rng, *y.shape), link), (0 * y, link), (np.nan * y, link)]
    cells = calibrate(captures, **bench.settings).gains.ris_gains
    np.testing.assert_allclose(cells / np.mean(cells[18:]), broken.ris_gains, atol=0.03)


def test_paths_outside_the_papers_ranges_serve_as_well():
    bench = Bench(7, SHORT_RING, errors=0.2)
    bench.scenario = type(bench.scenario)(ris_aoa_range_rad=(-2.2, -2.2), ris_aod_range_rad=(0.5, 3.0))
    assert calibrate(bench.captures(12), **bench.settings).rounds[-1].misfit_db < -40


def test_the_expected_error_is_the_real_one():
    bench = Bench(3, SMALL_RING, snr_db=5)
    calibration = calibrate(bench.captures(16), **bench.settings)
    error = np.log(calibration.gains.ris_gains / bench.gains.ris_gains)
    assert 10 * np.log10(error.var()) == pytest.approx(calibration.errors_db["ris_gains"], abs=3)


def test_it_says_which_gains_the_captures_cannot_determine():
    bench = Bench(4, SMALL_RING)
    with pytest.warns(InputWarning, match="cannot determine the gains of") as caught:
        assert {"ris_gains", "bs_gains"} <= set(calibrate(bench.captures(1)[0], **bench.settings).undetermined)
    assert "ris_gains" in str(caught[0].message)


def test_one_precoder_towards_one_direction_says_too_little_of_the_bs():
    bench = Bench(5, SHORT_RING)
    bench.scenario = type(bench.scenario)(ris_aoa_range_rad=(-2.2, -2.2), bs_aod_range_rad=(0.9, 0.9))
    with pytest.warns(InputWarning, match="bs_gains: .* other beams F"):
        assert calibrate(bench.captures(16, bench.links.draw(bench.rng)), **bench.settings).undetermined == ["bs_gains"]


def test_an_equation_for_each_unknown_is_not_enough():
    bench = Bench(5, SHORT_RING | {"symbols": 2, "half_slots": 12})  # one equation a subframe, for the BS's 13 unknowns
    bench.scenario = type(bench.scenario)(ris_aoa_range_rad=(-2.2, -2.2), bs_aod_range_rad=(0.9, 0.9))
    with pytest.warns(InputWarning, match="bs_gains: "):
        calibration = calibrate(bench.captures(14), bs_aod_range_rad=(0.8, 1.0), **bench.settings)
    assert calibration.undetermined == ["bs_gains"]


def test_a_recording_with_redrawn_beams_is_thinned_and_a_file_of_gains_is_a_start(tmp_path):
    bench, seen = Bench(6, SHORT_RING), []
    link = replace(bench.links.draw(bench.rng), redraw_seed=3)
    with RecordingWriter(tmp_path / "drive", link) as writer:
        for subframe in range(30):
            writer.write(bench.captures(1, redrawn(link, subframe))[0][0])
    first = calibrate(tmp_path / "drive", max_subframes=12, progress=seen.append, **bench.settings)
    assert [each.outcome for each in seen if each.outcome] == list(first.rounds)
    assert {each.total for each in seen} == {12}
    first.save(tmp_path / "gains.npz")
    second = calibrate(bench.captures(12), calibration=str(tmp_path / "gains.npz"), **bench.settings)
    assert second.rounds[0].misfit_db < -35 < first.rounds[0].misfit_db
    assert np.median(bench.prediction_errors_db(second.gains, 5)) < -35


def test_what_cannot_be_calibrated_is_refused():
    ((y, link),), ((other_y, other),) = (Bench(0, SMALL_RING | {"bs_antennas": n}).captures(1) for n in (8, 7))
    for captures, settings, cause in [
        ([], {}, "at least one"),
        ([(y, link), (other_y, other)], {}, r"captures\[1\]: .*\[40, 8, 9\] rows as in captures\[0\]"),
        ([y], {}, "expected a file's name"),
        ([(y[1:], link)], {}, r"captures\[0\]: Y: expected shape"),
        ([(0 * y, link)], {}, "no subframe holds paths"),
        ([(y, replace(link, redraw_seed=1))], {}, "give redrawn"),
        ([(y, link)], {"method": "dlr4dtd"}, "method: .*with ml"),
        ([(y, link)], {"max_subframes": 0}, "max_subframes"),
        ([(y, link)], {"ris_aoa": 1}, "did you mean 'ris_aoa_rad'"),
    ]:
        with pytest.raises(InputError, match=cause):
            calibrate(captures, **settings)
