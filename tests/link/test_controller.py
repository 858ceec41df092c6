import numpy as np
import pytest

from radio_jig import SMALL_LINK, record_of
from risflow.errors import InputError
from risflow.link.beams import beam_loss_db, received_power
from risflow.link.controller import Controller
from risflow.messages import Stream
from risflow.model import packed
from risflow.model.frame import Layout
from risflow.model.record import Estimate
from risflow.model.steering import check_vehicle
from risflow.runtime import Harness
from risflow.simulation.motion import MovingPaths, MovingScenario

PERIOD_S = SMALL_LINK.subframe_period_s
SCENARIO = MovingScenario(paths=2, turn_rad_per_s=0, bs_aod_range_rad=(1, 1), ris_aoa_range_rad=(-2, -2))
MOTIONS = [MovingPaths(SMALL_LINK, SCENARIO, seed) for seed in range(2)]


def controller(**params):
    stream = Stream(link=SMALL_LINK, layout=Layout(data=True, training_share=0.25))
    return Harness(Controller, params, streams={"far": stream, "near": stream})


def record(vehicle, subframe, status="ok"):
    return record_of(MOTIONS[vehicle].paths(subframe), subframe, PERIOD_S, status)


def steer(far, **params):
    block = controller(**params)
    block.feed(*far)
    block.feed(*(record(1, each.subframe) for each in far), port="near")
    return {steering.subframe: steering for steering in block.emitted["out"]}


def gains(rows):
    return np.sort_complex(packed.unpack(rows).gain)


@pytest.mark.parametrize("delay", [1, 2, 7])
def test_each_steered_subframe_uses_the_newest_estimate_that_the_delay_allows(delay):
    steerings = steer([record(0, n) for n in range(0, 16, 4)], delay_subframes=delay, predict=False)
    assert [n for n in steerings if n < 16] == [n for n in range(16) if n % 4]
    for n, steering in steerings.items():
        assert steering.served == (n >= delay) == bool(len(steering.predicted[0]))
        for motion, rows in zip(MOTIONS, steering.predicted, strict=True) if steering.served else ():
            np.testing.assert_array_equal(gains(rows), gains(motion.rows((n - delay) // 4 * 4)))


def test_prediction_reaches_the_true_paths_and_so_the_best_beams():
    steering = steer([record(0, 0)])[5]
    truths = [motion.paths(5) for motion in MOTIONS]
    for rows, truth in zip(steering.predicted, truths, strict=True):
        np.testing.assert_allclose(gains(rows), np.sort_complex(truth.gain), rtol=1e-6)
        np.testing.assert_allclose(np.sort(rows[:, packed.DELAY]), np.sort(truth.delay_s), rtol=1e-9)
    assert abs(beam_loss_db(SMALL_LINK, truths, steering.beams)) < 1e-6
    assert beam_loss_db(SMALL_LINK, truths, steer([record(0, 0)], pattern="random")[5].beams) > 3


def test_the_order_of_arrival_changes_nothing():
    whole, block = steer([record(0, n) for n in (0, 4, 8)], pattern="random"), controller(pattern="random")
    for n in (0, 4, 8):
        assert not block.feed(record(1, n), port="near")
        assert block.feed(record(0, n))
    np.testing.assert_array_equal([each.pattern for each in block.emitted["out"]], [s.pattern for s in whole.values()])


def test_bad_estimates_are_bridged_until_the_last_good_one_is_stale():
    far = [record(0, 0), Estimate(subframe=4, status="invalid"), record(0, 8, "poor_fit"), record(0, 48, "poor_fit")]
    steerings = steer(far, predict=False)
    for steered, trained in ((6, 0), (10, 0), (50, 48)):
        np.testing.assert_array_equal(gains(steerings[steered].predicted[0]), gains(MOTIONS[0].rows(trained)))


def test_a_stream_without_steered_subframes_is_refused():
    with pytest.raises(InputError, match="training_share below 1"):
        Harness(Controller, streams={"far": Stream(link=SMALL_LINK)})


def test_with_one_vehicle_the_beams_are_all_its_own():
    stream = Stream(link=SMALL_LINK, layout=Layout(data=True, training_share=0.25))
    alone = Harness(Controller, streams={"far": stream}, unconnected=["near"])
    alone.feed(record(0, 0))
    steering, truth = alone.emitted["out"][-1], MOTIONS[0].paths(5)
    assert (steering.subframe, len(steering.combiners), len(steering.predicted)) == (5, 1, 1)
    shared = steer([record(0, 0)])[5].beams
    assert received_power(SMALL_LINK, truth, steering.beams, 0) > 1.2 * received_power(SMALL_LINK, truth, shared, 0)
    with pytest.raises(InputError, match="vehicle: the controller serves only vehicle 0"):
        check_vehicle(steering.beams, 1)
