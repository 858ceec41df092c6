from pathlib import Path

import numpy as np
import pytest

from radio_jig import SMALL, SMALL_LINK, Chain, listed, relative_error, slow_channel
from reference import load_capture
from risflow import RecordingWriter, cascade_nmse
from risflow.errors import InputError
from risflow.messages import Grid, Steering, Stream
from risflow.model.frame import Layout
from risflow.model.signal import noise_variance_at, pilot_tensor
from risflow.ris_channel import RisChannel, motion_of
from risflow.runtime import Context, Harness
from slow_link import slow_tensor
from trials import CROOKED_LINK, CROOKED_SCENARIO, draw_trial

CLEAN = {"snr_db": np.inf}
CANYON = Path(__file__).parents[1] / "flowgraphs/drives/canyon.csv"


@pytest.mark.parametrize("burst_samples", [None, 13, 896, 4095, 57344, 100_000])
def test_the_clean_capture_is_reproduced_for_any_burst_size(shared, burst_samples):
    capture = shared / "captures" / "clean.npz"
    data, _, paths = load_capture(capture)
    (tensor,) = Chain({"link_file": capture}, listed(paths) | CLEAN | {"burst_samples": burst_samples}).tensors(1)
    assert tensor.y.dtype == np.complex64
    assert relative_error(tensor.y, data["Y"]) < 3e-7


@pytest.mark.parametrize("shape", [(4, 5, 2, 3, 16), (1, 5, 1, 3, 16), (4, 1, 2, 1, 1)])
def test_it_passes_the_samples_that_it_receives(shape):
    link, layout = SMALL_LINK, Layout(data=True)
    x = np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]
    channel = Harness(RisChannel, CLEAN, unconnected=["steering"])
    (burst,) = channel.run([Grid(link=link, layout=layout, subframe=3, symbols=x)])
    paths, x = channel.emitted["truth"][0].paths, np.broadcast_to(x, layout.shape(link))
    expected = np.empty_like(x)
    for slot, half, k in np.ndindex(4, 5, 16):
        through = link.combiner.T @ slow_channel(link, paths, link.ris_patterns[:, half], k + 1, slot + 1)
        expected[slot, half, :, :, k] = x[slot, half, :, :, k] @ (through @ link.precoder).T
    assert burst.offset == 3 * expected.size
    assert relative_error(burst.samples, expected.ravel()) < 3e-7


def test_noise_has_the_snr_and_the_combiners_colour_and_is_fresh():
    chain = Chain({}, {"snr_db": 7})
    link, noise = chain.link, []
    for tensor, truth in zip(chain.tensors(4), chain.truths, strict=True):
        assert truth.noise_variance == pytest.approx(noise_variance_at(link, truth.paths, 7), rel=1e-6)  # float32
        noise.append((tensor.y - pilot_tensor(link, truth.paths)) / truth.noise_variance**0.5)
    by_stream = np.reshape(noise, (4, 7, 4, -1)).transpose(2, 0, 1, 3).reshape(4, -1)
    covariance = by_stream @ by_stream.conj().T / by_stream.shape[1]
    np.testing.assert_allclose(covariance, link.combiner.T @ link.combiner.conj(), atol=4 / by_stream.shape[1] ** 0.5)
    assert abs(np.mean(noise[0] * noise[1].conj())) < 4 / noise[0].size ** 0.5


@pytest.mark.parametrize("channel", [{"noise_variance": 2.0}, {"paths": 0, "snr_db": -10 * np.log10(2)}])
def test_a_fixed_noise_level(channel):
    chain = Chain({}, channel)
    (tensor,) = chain.tensors(1)
    assert np.var(tensor.y - pilot_tensor(chain.link, chain.truths[0].paths)) == pytest.approx(2, rel=0.02)


def test_one_seed_gives_one_stream_however_it_is_cut():
    expected = np.concatenate([burst.samples for burst in Chain().bursts(3)])
    for size in (1, 97, 720, 1000):
        bursts = Chain(channel={"burst_samples": size}).bursts(3)
        assert [burst.offset for burst in bursts] == list(range(0, len(expected), size))
        np.testing.assert_array_equal(np.concatenate([burst.samples for burst in bursts]), expected)
    late = Chain()
    np.testing.assert_array_equal(late.channel.run(late.source.produce(3)[2:])[0].samples, expected[-720:])
    assert not np.allclose(Chain(seed=1).bursts(1)[0].samples, expected[:720])


def test_phase_runs_on_across_subframes():
    chain = Chain(channel=CLEAN | {"paths": 1, "turn_rad_per_s": 0})
    slots = np.concatenate([tensor.y[0, 0, 0] for tensor in chain.tensors(5)])
    step = np.exp(2j * np.pi * chain.truths[0].paths.doppler_hz[0] * 125e-6)
    np.testing.assert_allclose(slots[1:] / slots[:-1], step, atol=1e-3)


def test_samples_follow_paths_that_appear_and_vanish():
    chain = Chain(channel=CLEAN | {"paths": 1, "appear_at": [1], "vanish_at": [2, 3], "turn_rad_per_s": 5})
    for tensor, truth in zip(chain.tensors(4), chain.truths, strict=True):
        np.testing.assert_allclose(tensor.y, pilot_tensor(chain.link, truth.paths), atol=1e-7)
    assert [truth.paths.ids.tolist() for truth in chain.truths] == [[0], [0, 1], [1], []]


def test_the_vehicles_of_a_run_share_the_bs_leg_and_nothing_else():
    def paths(name, seed):
        channel = Harness(RisChannel, name=name, seed=seed, unconnected=["steering"])
        channel.run(Chain().source.produce())
        return channel.emitted["truth"][0].paths

    far, near, other_run = paths("far", 0), paths("near", 0), paths("far", 1)
    assert (far.bs_aod_rad, far.ris_aoa_rad) == (near.bs_aod_rad, near.ris_aoa_rad)
    assert far.ris_aoa_rad != other_run.ris_aoa_rad
    assert not np.isin(far.delay_s, near.delay_s).any()


@pytest.mark.parametrize(
    ("source", "channel", "warning"),
    [
        ({"slot_period_s": 125e-6}, {"speed_kmh": 150}, "Doppler aliases past 144 km/h"),
        ({"pilot_stride": 4}, {}, "delay aliases past 521 ns"),
        ({}, {"speed_kmh": 150}, None),
    ],
)
def test_aliasing_is_warned_of_once_with_its_limit(source, channel, warning, capsys):
    Chain(source, channel).bursts(2)
    lines = capsys.readouterr().err.splitlines()
    assert [warning in line for line in lines] == ([True] if warning else [])


def test_lost_bursts_leave_the_others_as_they_were():
    whole = np.concatenate([burst.samples for burst in Chain().bursts(50)])
    lossy = Chain(channel={"burst_samples": 36, "burst_loss": 0.1})
    bursts = [burst for burst in lossy.bursts(50) if len(burst.samples)]
    assert lossy.channel.block.counters["withheld_bursts"] == 1000 - len(bursts) == pytest.approx(100, abs=30)
    for burst in bursts:
        np.testing.assert_array_equal(burst.samples, whole[burst.offset :][:36])


def test_a_steered_subframe_waits_for_its_beams_and_uses_them():
    link, layout, rng = SMALL_LINK, Layout(data=True, training_share=0.5), np.random.default_rng(0)
    channel = Harness(RisChannel, CLEAN | {"vehicle": 1})
    grids = [Grid(link=link, layout=layout, subframe=n, symbols=np.ones((1,) * 5)) for n in range(3)]
    assert len(channel.feed(*grids)) == 1
    assert channel.block.wants() == "steering"
    f, pattern, w = (np.exp(2j * np.pi * rng.random(shape)) for shape in (9, 40, (2, 10)))
    steering = Steering(subframe=1, precoder=f, pattern=pattern, combiners=w, predicted=())
    steered, _ = channel.feed(steering, port="steering")
    expected = w[1] @ slow_channel(link, channel.emitted["truth"][1].paths, pattern, 16, 3) @ f
    np.testing.assert_allclose(steered.samples.reshape(layout.shape(link))[2, :, :, 0, 15], expected, rtol=1e-5)
    assert channel.block.wants() is None


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"table": "nowhere.csv"}, "nowhere.csv"),
        ({"heading_rad": 1.0}, "heading_rad: .*without a path table"),
        ({"speed_kmh": np.inf}, "speed_kmh"),
        ({"delay_range_s": [2e-7, 1e-7]}, "delay_range_s"),
    ],
)
def test_bad_settings_are_refused_by_the_check(params, cause):
    with pytest.raises(InputError, match=cause):
        Chain(SMALL, params)


def test_steered_subframes_need_a_controller():
    stream = Stream(link=SMALL_LINK, layout=Layout(data=True, training_share=0.5))
    with pytest.raises(InputError, match="needs a controller"):
        Harness(RisChannel, streams={"in": stream}, unconnected=["steering"])


def one_subframe_of(link, paths, tmp_path):
    """Through the blocks, from the set-up in a file and the paths as parameters."""
    with RecordingWriter(tmp_path / "set-up", link) as writer:
        writer.write(np.ones(link.tensor_shape))
    chain = Chain({"link_file": str(tmp_path / "set-up")}, listed(paths) | {"snr_db": np.inf})
    return chain.tensors(1)[0].y, chain.truths[0].paths


@pytest.mark.parametrize("name", ["clean", "clean-panel"])
def test_it_reproduces_the_independent_physical_simulator(shared, name, tmp_path):
    data, link, paths = load_capture(shared / f"air/{name}.npz")
    assert relative_error(one_subframe_of(link, paths, tmp_path)[0], data["Y"]) < 1e-5


@pytest.mark.parametrize("paths", [3, 9])
def test_any_array_with_echoes_on_the_physical_link(paths, tmp_path):
    link, paths, _, _ = draw_trial(1, link=CROOKED_LINK, paths=paths, bs_echoes=1, **CROOKED_SCENARIO)
    y, truth = one_subframe_of(link, paths, tmp_path)
    assert relative_error(y, slow_tensor(link, paths)) < 1e-5
    assert cascade_nmse(link, paths, truth) < 1e-12
    chain = Chain({"link_file": str(tmp_path / "set-up")}, listed(paths) | {"snr_db": 7})
    chain.bursts(1)
    assert chain.truths[0].noise_variance == pytest.approx(noise_variance_at(link, paths, 7), rel=1e-4)


def test_a_carrier_offset_turns_every_sample_and_leaves_the_delays():
    plain, offset = (Chain(SMALL | {"physical": 1}, {"snr_db": np.inf, "carrier_offset_hz": hz}) for hz in (0, 700))
    before, after = (
        np.concatenate([burst.samples for burst in chain.bursts(3)]).reshape(120, -1) for chain in (plain, offset)
    )
    times_s = 125e-6 * (0.5 + (np.arange(120) + 0.5) / 10)
    assert relative_error(after, before * np.exp(2j * np.pi * 700 * times_s)[:, None]) < 1e-5
    np.testing.assert_array_equal(plain.truths[2].paths.delay_s, offset.truths[2].paths.delay_s)


def test_the_channels_of_a_graph_share_the_echoes_from_the_bs():
    one, other = (
        motion_of(RisChannel.Params(bs_echoes=2), Context(name=name), SMALL_LINK).paths(0) for name in ("one", "other")
    )
    assert not np.allclose(one.delay_s, other.delay_s)
    for name in ("bs_aod_rad", "ris_aoa_rad", "delay_s", "gain"):
        np.testing.assert_allclose(getattr(one.bs_paths, name), getattr(other.bs_paths, name), atol=1e-18)


def test_a_table_of_the_bss_leg_keeps_the_carrier_offset_apart_from_motion():
    params = RisChannel.Params(bs_table=str(CANYON), carrier_offset_hz=3e4)
    assert motion_of(params, Context(), SMALL_LINK).offset_hz == 3e4


def test_a_heading_of_the_bs_needs_its_table():
    with pytest.raises(InputError, match="bs_heading_rad: this has no effect without bs_table"):
        Chain(channel={"bs_heading_rad": 1})
