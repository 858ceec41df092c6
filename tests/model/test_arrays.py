from dataclasses import replace

import numpy as np
import pytest

from radio_jig import SMALL_LINK
from risflow import InputError, InputWarning, LinkSettings, line_positions, panel_positions, ring_positions
from risflow.inputs.parameters import convert
from risflow.model.arrays import ElementArray
from risflow.model.band import band_nodes

KEY = "ris_positions_wavelengths"


def drawn(**table):
    return convert(table, LinkSettings).draw(np.random.default_rng(0))


@pytest.mark.parametrize(
    ("positions", "is_level", "axis_rad"),
    [
        (ring_positions(8, 2), True, None),
        (line_positions(5), True, 0),
        (panel_positions(4, 3), False, 0),
        (panel_positions(4, 3)[:, [1, 0, 2]], False, np.pi / 2),
        (panel_positions(4, 3) + 1, False, None),
    ],
)
def test_what_an_array_can_see_follows_from_its_positions(positions, is_level, axis_rad):
    array = ElementArray(positions, 0.01)
    assert (array.is_level, array.axis_rad) == (is_level, pytest.approx(axis_rad))
    assert np.allclose(array.response(0.3, 0.2, 0.1), array.response(0.3, -0.2, 0.1)) == is_level
    if axis_rad is not None:
        np.testing.assert_allclose(array.response(axis_rad + 0.3, 0.2, 0.1), array.response(axis_rad - 0.3, 0.2, 0.1))


def test_the_constructors_in_files():
    link = drawn(
        **{KEY: {"shape": "panel", "columns": 3, "rows": 2}}, bs_positions_wavelengths=[[n, 0, 1] for n in range(4)]
    )
    assert link.ris_array.positions.tolist() == [[x, 0, z] for x in (-0.5, 0, 0.5) for z in (-0.25, 0.25)]
    assert (link.ris_cells, len(link.precoder), len(link.combiner)) == (6, 4, 32)


@pytest.mark.parametrize("bits", [1, 2, 3, None])
def test_patterns_of_few_bits(bits):
    link = drawn(ris_bits=bits)
    assert link.ris_bits == bits
    assert len(np.unique(link.ris_patterns.round(6) + 0)) == (2**bits if bits else 2048)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({KEY: {"shape": "panel", "elements": 4}}, "a panel takes columns, rows"),
        (
            {KEY: {"shape": "ring", "elements": 4, "radius_wavelengths": 1}, "ris_cells": 9},
            "ris_cells: this has no effect",
        ),
        ({KEY: [[0, 0]]}, KEY),
        ({KEY: [[0, 0, np.nan]]}, f"{KEY}.*nan"),
        ({"pilot_offset": 230}, "pilot_offset 230 need 262 subcarriers"),
        ({"physical": 2}, "physical"),
    ],
)
def test_bad_dimensions_say_why(table, message):
    with pytest.raises(InputError, match=message):
        drawn(**table)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.zeros((3, 40)), "transpose it"),
        (np.full((40, 3), np.nan), "NaN"),
        (np.full((40, 3), 1j), "real numbers"),
        (np.full((40, 3), 1e9), "limit"),
    ],
)
def test_bad_positions_say_why(positions, message):
    with pytest.raises(InputError, match=f"{KEY}: .*{message}"):
        replace(SMALL_LINK, **{KEY: positions})


@pytest.mark.parametrize("carrier_hz", [3.5e9, 30e9])
def test_positions_in_metres_get_a_warning(carrier_hz):
    with pytest.warns(InputWarning, match="looks like metres"):
        replace(SMALL_LINK, carrier_hz=carrier_hz, **{KEY: panel_positions(8, 5) * 3e8 / carrier_hz})


@pytest.mark.parametrize(("lead", "tolerance"), [(30, 1e-3), (30, 1e-7), (400, 1e-4)])
def test_a_few_nodes_follow_the_band(lead, tolerance):
    link, subcarriers = drawn(physical=1), np.arange(1, 257)
    ratios, weights = band_nodes(link, subcarriers, lead, tolerance)
    error = np.exp(2j * np.pi * lead * ratios) @ weights - np.exp(
        2j * np.pi * lead * link.frequency_ratios(subcarriers)
    )
    assert tolerance / 100 < np.sqrt(np.mean(abs(error) ** 2)) < 1.1 * tolerance
