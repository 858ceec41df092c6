from unittest.mock import ANY

import numpy as np
import pytest

from radio_jig import SMALL_LINK
from risflow.link.beams import choose_beams
from risflow.link.metrics import LinkMetrics
from risflow.messages import Steering, Stream, Symbols, Truth
from risflow.model import packed
from risflow.model.frame import Layout
from risflow.runtime import Harness
from risflow.simulation.scenario import Scenario

PATHS = Scenario().draw(SMALL_LINK, np.random.default_rng(0))
STREAM = Stream(link=SMALL_LINK, layout=Layout(data=True, training_share=0.5))


def messages():
    """Subframes 0 to 6. Of the steered ones 1 is unserved, and in 3 and 5 the near user gets three bits wrong."""
    beams = choose_beams(SMALL_LINK, [PATHS, PATHS])
    beams = beams._replace(precoder=beams.precoder / 10)._asdict()
    for n in range(7):
        truth = Truth(link=SMALL_LINK, subframe=n, rows=packed.pack(PATHS), noise_variance=1)
        yield from (("far_truth", truth), ("near_truth", truth))
        if n % 2:
            sent = np.random.default_rng(n).integers(0, 4, (2, 4, 5, 2, 10), np.uint8)
            near = sent[1].copy()
            near[0, 0, 0, :2] ^= np.uint8([3, 1])
            yield "steering", Steering(subframe=n, **beams, predicted=(), served=n > 1)
            for port, numbers in (("sent", sent), ("far", sent[0]), ("near", near)):
                yield port, Symbols(subframe=n, numbers=numbers)


@pytest.mark.parametrize("port_by_port", [False, True])
def test_ber_throughput_and_beam_loss_in_any_order_of_arrival(port_by_port, capsys):
    sink = Harness(LinkMetrics, streams={"sent": STREAM})
    for port, message in sorted(messages(), key=lambda each: each[0]) if port_by_port else messages():
        sink.feed(message, port=port)
    sink.finish()
    assert sink.metrics == {
        "ber": [0, 6 / 1600],
        "bits_per_user": 1600,
        "steered_subframes": 3,
        "throughput_bps": pytest.approx([1600 / 3.5e-3, 1560 / 3.5e-3]),  # an error costs its OFDM symbol's 20 bits
        "beam_loss_db": 20,
        "rate_bps_per_hz": [None, None],  # these decisions come without their samples
        "ideal_rate_bps_per_hz": ANY,
    }
    assert "near: BER 3.7e-03" in capsys.readouterr().out.splitlines()[-1]


def test_nothing_served_is_nothing_known():
    sink = Harness(LinkMetrics, streams={"sent": STREAM})
    sink.finish()
    assert sink.metrics == {
        "ber": [None, None],
        "bits_per_user": 0,
        "steered_subframes": 0,
        "throughput_bps": [0, 0],
        "beam_loss_db": None,
        "rate_bps_per_hz": [0, 0],
        "ideal_rate_bps_per_hz": [0, 0],
    }
