import numpy as np
import pytest

from risflow.model import packed
from risflow.model.link import SPEED_OF_LIGHT_MPS
from risflow.model.link_settings import LinkSettings
from risflow.simulation.motion import MovingPaths, MovingScenario
from risflow.simulation.scenario import Scenario

LINK = LinkSettings(slot_period_s=125e-6).draw(np.random.default_rng(0))


def history(motion, count):
    return np.array([motion.rows(n) for n in range(count)])


def test_given_paths_are_subframe_zero():
    start = Scenario().draw(LINK, np.random.default_rng(1))
    np.testing.assert_allclose(MovingPaths(LINK, start=start).rows(0), packed.pack(start), rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_run_is_smooth_consistent_and_within_range(seed):
    scenario = MovingScenario(turn_rad_per_s=0.2)
    rows = history(MovingPaths(LINK, scenario, seed), 120_000)
    delay, doppler = rows[..., packed.DELAY], rows[..., packed.DOPPLER]
    gain = rows[..., packed.GAIN_RE] + 1j * rows[..., packed.GAIN_IM]
    np.testing.assert_allclose(gain[1:], gain[:-1] * np.exp(2j * np.pi * doppler[:-1] * 1e-3), rtol=1e-8)
    np.testing.assert_allclose(np.diff(delay, axis=0), -doppler[:-1] / 30e9 * 1e-3, atol=1e-19)
    assert np.abs(doppler).max() <= 80 / 3.6 * 30e9 / SPEED_OF_LIGHT_MPS
    assert np.abs(np.diff(doppler, axis=0)).max() < 2
    assert (doppler * doppler[0] < 0).any()
    ranges = {packed.DELAY: (50e-9, 1000e-9), packed.MS_AOA: (0, np.pi), packed.RIS_AOD: (-np.pi / 2, 0)}
    for column, (low, high) in ranges.items():
        assert low <= rows[..., column].min()
        assert rows[..., column].max() <= high
    rate = np.diff(rows[..., [packed.MS_AOA, packed.RIS_AOD]], axis=0) / 1e-3
    assert np.median(np.abs(rate)) == pytest.approx(0.2)
    assert np.abs(np.diff(rate, axis=0)).max() < 0.002


def test_a_parked_vehicle_keeps_its_channel():
    motion = MovingPaths(LINK, MovingScenario(speed_kmh=0))
    np.testing.assert_array_equal(motion.rows(0), motion.rows(5000))


def test_scripted_paths_come_and_go_and_leave_the_others_alone():
    motion = MovingPaths(LINK, MovingScenario(paths=2, appear_at=(3,), vanish_at=(5,), replace_at=(7,)))
    ids = [motion.paths(n).ids.tolist() for n in (2, 3, 4, 5, 6, 7)]
    assert ids == [[0, 1], [0, 1, 2], [0, 1, 2], [1, 2], [1, 2], [3, 4]]
    np.testing.assert_allclose(motion.rows(6)[0], MovingPaths(LINK, MovingScenario(paths=2)).rows(6)[1])
    assert motion.paths(7).ris_aoa_rad == motion.paths(0).ris_aoa_rad


def test_chance_births_keep_the_count_and_the_mean_life():
    motion = MovingPaths(LINK, MovingScenario(lifetime_s=0.05), 2)
    ids = [motion.paths(n).ids for n in range(20_000)]
    counts = np.array([len(alive) for alive in ids])
    assert (counts.min(), counts.max()) == (1, 8)
    assert counts.sum() / ids[-1].max() == pytest.approx(50, rel=0.15)


def test_any_order_of_asking_gives_the_same_paths():
    scenario = MovingScenario(lifetime_s=0.1, replace_at=(300,))
    in_order = MovingPaths(LINK, scenario, 3)
    expected = [in_order.rows(n) for n in range(700)]
    jumping = MovingPaths(LINK, scenario, 3)
    for n in np.random.default_rng(0).integers(0, 700, 30):
        np.testing.assert_allclose(jumping.rows(n), expected[n], rtol=1e-12)
