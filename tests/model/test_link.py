import pickle
from dataclasses import replace

import numpy as np
import pytest

from risflow import InputError, LinkSettings, Scenario
from trials import draw_trial

LINK = draw_trial(9).link


def test_defaults_are_the_papers():
    assert LINK.tensor_shape == (28, 8, 32, 8)
    assert LINK.slot_period_s == pytest.approx(116.67e-6, rel=1e-4)
    assert set(np.round(abs(LINK.pilot_symbols.real), 4).ravel()) == {0.3162, 0.9487}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"combiner": np.ones((32, 3))}, "W: expected 4 columns"),
        ({"pilot_symbols": np.ones((3, 7))}, "X: expected 4 rows"),
        ({"precoder": np.full((32, 4), np.nan)}, "F: expected finite"),
        ({"ris_patterns": np.zeros((8, 8))}, "Xi: all values are zero"),
        ({"pilot_stride": 9}, "need 288 subcarriers, got 256"),
        ({"slots": 2.5}, "slots: expected a whole number"),
        ({"scs_hz": -1}, "scs_hz: expected a finite number above 0"),
        ({"slots": 8000}, "past the limit"),
    ],
)
def test_a_bad_set_up_names_its_key(change, message):
    with pytest.raises(InputError, match=message):
        replace(LINK, **change)


def test_aliasing_warnings_give_the_limit():
    assert LINK.aliasing_warnings(150, 2e-6) == []
    speed, delay = replace(LINK, pilot_stride=4).aliasing_warnings(160, 1e-6)
    assert "154 km/h" in speed
    assert "521 ns" in delay


def test_a_scenario_keeps_to_its_ranges():
    paths = Scenario(paths=64, speed_kmh=108, ris_aod_range_rad=(1, 2)).draw(LINK, np.random.default_rng(0))
    assert 1.05 <= paths.ris_aod_rad.min() < paths.ris_aod_rad.max() <= 1.95
    assert 2800 < abs(paths.doppler_hz).max() <= 3002.1


def test_a_workers_copy_is_read_only_too_so_no_kernel_is_compiled_for_it():
    link = pickle.loads(pickle.dumps(LinkSettings().draw(np.random.default_rng(0)), protocol=4))
    assert not any(
        each.flags.writeable for each in (link.precoder, link.combiner, link.pilot_symbols, link.ris_patterns)
    )
