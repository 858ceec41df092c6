"""Each impairment against its closed form, and against the captures of an independent simulator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.signal import welch

from radio_jig import SMALL, Chain, relative_error
from reference import load_capture
from risflow import Flowgraph, Impairments, InputError, LinkSettings, noise_variance_at, pilot_tensor
from risflow.model import packed
from risflow.model.frame import Layout
from risflow.model.noma import pilot_grid
from risflow.simulation.air import Air
from risflow.simulation.impairments import air_for
from risflow.simulation.phase_noise import PhaseNoise, phase_noise_psd
from trials import ODD_LINK, draw_trial

LINK, PATHS, _, _ = draw_trial(0, link=ODD_LINK | {"physical": 1})
CLEAN = pilot_tensor(LINK, PATHS)
CELLS = {"cell_phase_error_rad": np.radians(10), "cell_gain_error": 0.09}


def received(seed=0, link=LINK, paths=PATHS, snr_db=np.inf, **impairments):
    return Impairments(**impairments).simulate(link, paths, snr_db, np.random.default_rng(seed))


def db(extra, signal=CLEAN):
    return 10 * np.log10(np.mean(np.abs(extra) ** 2) / np.mean(np.abs(signal) ** 2))


def common_phases(y, clean, link):
    """(N_b, N_st, M)."""
    return np.angle((y * clean.conj()).reshape(link.symbols, link.streams, *y.shape[1:]).sum(axis=(1, 3)))


def tr_38803(offset_hz):
    zeros = (1 + (offset_hz / 3e3) ** 2.37) * (1 + (offset_hz / 550e3) ** 2.7) * (1 + (offset_hz / 280e6) ** 2.53)
    return 10**3.2 * zeros / ((1 + offset_hz**3.3) * (1 + (offset_hz / 1.6e6) ** 3.3) * (1 + offset_hz / 30e6))


def test_without_impairments_there_is_only_noise_of_the_asked_power():
    assert relative_error(received(), CLEAN) < 1e-5
    assert db(received(snr_db=7) - CLEAN) == pytest.approx(-7, abs=0.2)


def test_gains_have_the_asked_spreads_and_multiply_the_rows():
    link = LinkSettings(ris_cells=4000, bs_antennas=1000, ms_antennas=1000).draw(np.random.default_rng(0))
    spreads = CELLS | {"antenna_phase_error_rad": 0.3, "antenna_gain_error": 0.02}
    for gains, expected in zip(Impairments(**spreads).gains(link), [(0.1745, 0.09), *[(0.3, 0.02)] * 2], strict=True):
        assert (np.angle(gains).std(), np.abs(gains).std()) == pytest.approx(expected, rel=0.08)
    cells, bs, ms = (gains[:, None] for gains in Impairments(**spreads).gains(LINK))
    real = replace(
        LINK, ris_patterns=cells * LINK.ris_patterns, precoder=bs * LINK.precoder, combiner=ms * LINK.combiner
    )
    assert relative_error(received(seed=5, **spreads), pilot_tensor(real, PATHS)) < 1e-5
    assert relative_error(received(hardware_seed=1, **spreads), pilot_tensor(real, PATHS)) > 0.1


def test_the_phase_noise_has_the_spectrum_of_the_standard():
    rate_hz = 8e6
    phases = np.vstack([PhaseNoise(seed, 30e9, 4e6).phases_rad(np.zeros(1), 1 / rate_hz, 8192) for seed in range(4)])
    offsets_hz, one_sided = welch(phases, rate_hz, nperseg=4096)
    for low_hz in (1e4, 1e5, 1e6):
        band = (low_hz < offsets_hz) & (offsets_hz < 3 * low_hz)
        assert one_sided[:, band].mean() / 2 == pytest.approx(tr_38803(offsets_hz[band]).mean(), rel=0.2)
    assert phase_noise_psd(np.array(1e5), 60e9) == pytest.approx(4 * tr_38803(1e5))


@pytest.mark.parametrize("count", [1, 7, 8])
def test_the_phase_at_any_time_is_the_sum_of_the_tones(count):
    noise, starts_s = PhaseNoise(0, 30e9, 4e6), np.array([0, 1e-3, 100.0])
    times_s = starts_s[:, None, None] + 3e-7 * np.arange(count)[:, None]
    tones = np.sinc(1e-6 * noise._tones_hz) * np.cos(2 * np.pi * (noise._tones_hz * times_s + noise._turns))
    np.testing.assert_allclose(noise.phases_rad(starts_s, 3e-7, count, 1e-6), tones @ noise._amplitudes, atol=1e-6)


def test_a_symbols_common_phase_has_the_variance_of_that_spectrum_averaged_over_it():
    def density(log_hz):
        return 2 * tr_38803(hz := np.exp(log_hz)) * np.sinc(hz / LINK.scs_hz) ** 2 * hz

    tensors = [received(seed, phase_noise_db=6) for seed in range(60)]
    phases = np.array([common_phases(y, CLEAN, LINK) for y in tensors])
    assert np.mean(phases**2) == pytest.approx(
        10**0.6 * quad(density, np.log(1e3), np.log(1e7), limit=200)[0], rel=0.15
    )
    turned = CLEAN * np.exp(1j * phases[0]).repeat(LINK.streams, axis=0)[:, :, None]
    assert relative_error(tensors[0], turned) < 1e-5


def test_a_jammer_hits_its_pilot_alone():
    extra = received(jammer_db=20, jammed_pilot=3) - CLEAN
    assert db(extra[:, :, 2]) == pytest.approx(20, abs=0.7)
    assert db(np.delete(extra, 2, axis=2)) < -100
    with pytest.raises(InputError, match="jammed_pilot: there are 9 pilots"):
        received(jammer_db=0, jammed_pilot=10)


def test_a_direct_path_has_its_power_and_ignores_the_patterns():
    extra = received(direct_db=10) - CLEAN
    assert db(extra) == pytest.approx(10, abs=0.01)
    other = replace(LINK, ris_patterns=LINK.ris_patterns[::-1])
    again = received(link=other, direct_db=10) - pilot_tensor(other, PATHS)
    assert abs(np.vdot(extra, again)) == pytest.approx(np.linalg.norm(extra) * np.linalg.norm(again), rel=1e-5)


def test_diffuse_rays_have_their_share_on_average_and_come_from_the_same_bs():
    trials = [draw_trial(seed, link=ODD_LINK) for seed in range(60)]
    cleans = [pilot_tensor(each.link, each.paths) for each in trials]
    extras = [received(n, *trial[:2], diffuse_db=-10) - cleans[n] for n, trial in enumerate(trials)]
    assert np.median([db(*pair) for pair in zip(extras, cleans, strict=True)]) == pytest.approx(-10, abs=1.2)
    over_symbols = np.linalg.svd((extras[0] + cleans[0]).reshape(LINK.symbols, -1), compute_uv=False)
    assert over_symbols[1] < 1e-5 * over_symbols[0]


@pytest.mark.parametrize(
    ("name", "impairments", "within_db"),
    [
        ("cell-errors", CELLS, 2),
        ("phase-noise", {"phase_noise_db": 0}, 2),
        ("spur", {"jammer_db": 20}, 1),
        ("direct", {"direct_db": 10}, 1),
        ("diffuse", {"diffuse_db": -10}, 2),
    ],
)
def test_each_adds_as_much_as_in_the_independent_simulator(shared, name, impairments, within_db):
    data, link, paths = load_capture(shared / f"air/{name}.npz")
    clean = pilot_tensor(link, paths)
    noise = data["true_noise_variance"] / noise_variance_at(link, paths, 0)
    ours = [received(seed, link, paths, hardware_seed=seed, **impairments) for seed in range(9)]
    if name == "phase-noise":  # it lies below the noise, but not in the phases
        theirs_db, *ours_db = (10 * np.log10(common_phases(y, clean, link).var()) for y in (data["Y"], *ours))
    else:
        theirs_db = 10 * np.log10(10 ** (db(data["Y"] - clean, clean) / 10) - noise)
        ours_db = [db(y - clean, clean) for y in ours]
    assert np.median(ours_db) == pytest.approx(theirs_db, abs=within_db)


def test_the_stream_is_the_same_however_it_is_cut_and_with_data_beside_the_pilots():
    impairments = CELLS | {"phase_noise_db": 0, "jammer_db": 0, "jammed_pilot": 2, "diffuse_db": -10, "direct_db": 0}
    channel = {"impairments": impairments, "snr_db": np.inf}
    whole, cut, with_data = (
        [tensor.y for tensor in Chain(source, channel | more).tensors(3)]
        for source, more in ((SMALL, {}), (SMALL, {"burst_samples": 77}), (SMALL | {"data": True}, {}))
    )
    np.testing.assert_array_equal(cut, whole)
    assert relative_error(np.array(with_data), np.array(whole)) < 1e-5


def test_the_flowgraph_lab_shows_its_hardware_until_it_is_calibrated(tmp_path):
    spreads = CELLS | {"antenna_phase_error_rad": 0.0873, "antenna_gain_error": 0.045}
    gains = Impairments(**spreads).gains(LinkSettings().draw(np.random.default_rng(0)))
    np.savez(tmp_path / "gains.npz", version=1, **gains._asdict())
    before, after = (
        Flowgraph.load("lab", settings).run(10, quiet=True, in_process=True)["metrics"]
        for settings in ({}, {"estimator.calibration": str(tmp_path / "gains.npz")})
    )
    assert after["pilot_band_nmse_db"] < -28 < before["pilot_band_nmse_db"] < -8
    assert after["status"] == {"ok": 10}


def test_patterns_that_steer_do_not_make_the_direct_path_stronger():
    rows, impairments, layout = packed.pack(PATHS), Impairments(direct_db=0), Layout()
    beams = LINK.precoder[:, 0], LINK.combiner[:, 0]

    def direct_path(pattern):
        with_it, without = np.empty((2, *layout.shape(LINK)), np.complex64)
        for air, out in ((air_for(LINK, layout, 0, impairments), with_it), (Air(LINK, layout, 0), without)):
            air.steered(*beams, pattern).receive(pilot_grid(LINK, layout), rows, 0.0, 0, out)
        return with_it - without

    assert relative_error(direct_path(10 * LINK.ris_patterns[:, 0]), direct_path(LINK.ris_patterns[:, 0])) < 1e-4


def test_steered_beams_pass_the_same_imperfect_elements():
    rows, impairments = packed.pack(PATHS), Impairments(cell_phase_error_rad=0.3, antenna_gain_error=0.2)
    found, expected = np.empty((2, *Layout().shape(LINK)), np.complex64)
    built = Air(impairments.gains(LINK).applied_to(LINK), Layout(), 0)
    for air, out in ((air_for(LINK, Layout(), 0, impairments), found), (built, expected)):
        beams = air.link.precoder[:, 0], air.link.combiner[:, 0], air.link.ris_patterns[:, 0]
        air.steered(*beams).receive(pilot_grid(LINK, Layout()), rows, 1e-3, 0, out)
    assert relative_error(found, expected) < 1e-6
