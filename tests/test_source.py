import numpy as np
import pytest

from radio_jig import SMALL
from risflow.errors import InputError
from risflow.runtime import Harness
from risflow.source import NomaSource

PILOTS, DATA = [1, 3, 5, 7, 9, 11], [0, 2, 4, 6, 8, 10, 12, 13, 14, 15]


def test_pilots_are_superposed_qam_and_the_defaults_are_the_papers():
    (grid,) = Harness(NomaSource).produce()
    assert grid.link.tensor_shape == (28, 8, 32, 8)
    np.testing.assert_allclose(grid.symbols[0, 0, :, :, 0], grid.link.pilot_symbols.T, rtol=1e-6)
    levels = np.unique(np.abs(grid.symbols.view(np.float32)).round(5))
    np.testing.assert_allclose(levels, [0.4**0.5 - 0.1**0.5, 0.4**0.5 + 0.1**0.5], atol=1e-5)


def test_data_fill_the_other_subcarriers_of_the_first_stream():
    source = Harness(NomaSource, SMALL | {"data": True, "data_power_db": 20, "power_share": 0.9})
    (grid,), (sent,) = source.produce(), source.emitted["sent"]
    far, near = ((1 - 2.0 * (n & 1)) + 1j * (1 - 2.0 * (n >> 1)) for n in sent.numbers)
    np.testing.assert_allclose(grid.symbols[..., 0, DATA], 10 * (0.45**0.5 * far + 0.05**0.5 * near), rtol=1e-6)
    assert not grid.symbols[..., 1:, DATA].any()
    assert np.allclose(grid.symbols[..., PILOTS], grid.link.pilot_symbols.T[..., None])
    assert len(np.unique(4 * sent.numbers[0] + sent.numbers[1])) == 16


def test_data_wait_for_the_steered_subframes():
    source = Harness(NomaSource, SMALL | {"data": True, "training_share": 0.4})
    grids = source.produce(10)
    assert [sent.subframe for sent in source.emitted["sent"]] == [1, 2, 4, 6, 7, 9]
    assert [grid.subframe for grid in grids if not grid.symbols[..., DATA].any()] == [0, 3, 5, 8]


def test_one_seed_gives_one_stream_whole_or_in_pieces():
    whole, pieces, other = (Harness(NomaSource, SMALL | {"data": True}, seed=seed) for seed in (1, 1, 2))
    expected = [grid.symbols for grid in whole.produce(3)]
    np.testing.assert_array_equal([grid.symbols for grid in pieces.produce(1) + pieces.produce(2)], expected)
    assert not np.array_equal(expected[0], expected[1])
    assert not np.array_equal(expected[0], other.produce()[0].symbols)


def test_paced_it_asks_for_one_subframe_a_subframe_period():
    assert Harness(NomaSource, {"slot_period_s": 125e-6, "paced": True}).block.period_s == pytest.approx(1e-3)
    assert Harness(NomaSource).block.period_s is None


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"training_share": 0.5}, "training_share: .*data = true"),
        ({"data": True, "pilots": 256}, "data: .*no subcarrier"),
        ({"data": True, "subcarriers": 65536}, "data: .*limit"),
        ({"pilot_stride": 9}, "subcarriers: .*288"),
        ({"link_file": "nowhere.npz"}, "nowhere.npz"),
        ({"link_file": "any.npz", "pilots": 8}, "pilots: .*link_file"),
    ],
)
def test_what_cannot_be_sent_is_refused(params, cause):
    with pytest.raises(InputError, match=cause):
        Harness(NomaSource, params)
