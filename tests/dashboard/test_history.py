import msgspec
import numpy as np
import pytest

from risflow import Estimate
from risflow.dashboard import columns
from risflow.dashboard.history import KEPT, History
from risflow.dashboard.looks import Looks
from risflow.inputs.limits import MAX_PATHS
from risflow.locate.position import Position


def record(subframe, status="ok", **fields):
    return msgspec.json.encode(Estimate(subframe=subframe, status=status, **fields))


def test_a_fast_stream_is_counted_whole_and_kept_thin():
    history = History()
    for n in range(30_000):
        history.add("estimate", record(n, "ok" if n % 100 else "poor_fit"), n / 1000)
        history.sample(n / 1000)
    history.add("end", b"{}", 30.0)
    history.sample(30.0)
    assert history.statuses == {"ok": 29_700, "poor_fit": 300}
    assert history.rate_per_s() == pytest.approx(1000)
    assert len(history.estimates) == KEPT
    assert set(np.diff([each.subframe for each in history.estimates])[:-1]) <= {125, 126}
    assert history.estimates[-1].subframe == 29_999


def test_a_slow_stream_is_kept_whole():
    history = History()
    for n in range(4):
        history.add("estimate", record(n), 5.0 * n)
        history.sample(5.0 * n)
    assert [each.subframe for each in history.estimates] == [0, 1, 2, 3]
    assert history.rate_per_s() == 0.2


def test_the_states_of_a_stream():
    history = History()
    assert history.state(0) == "absent"
    history.connected = True
    assert history.state(0) == "waiting"
    history.add("estimate", record(5), 10)
    assert (history.state(11), history.state(14)) == ("live", "quiet")
    history.connected = False
    assert history.state(11) == "lost"
    history.add("end", b'{"complete": false}', 11)
    assert history.state(11) == "failed"
    history.add("estimate", record(9), 12)
    history.add("end", b"", 12)
    assert (history.state(99), history.statuses.total()) == ("ended", 1)
    history.connect()
    assert history.state(99) == "waiting"
    history.add("end", b'{"complete": false, "stopped": true}', 99)
    assert history.state(99) == "stopped"


def test_a_path_keeps_its_look_and_shares_it_with_no_other():
    looks, rng = Looks(), np.random.default_rng(0)
    looks.lend([0])
    first = looks[0]
    for count in [11] * 200 + [MAX_PATHS - 1] * 20:
        ids = [0, *(1 + rng.choice(100, count, replace=False)).tolist()]
        looks.lend(ids)
        assert looks[0] == first
        assert len({looks[each].colour if count == 11 else looks[each] for each in ids}) == len(ids)


@pytest.mark.parametrize(
    "payload", [b"", b"\xff", b"[]", record(1, version=2), b'{"subframe": 1, "status": "ok", "paths": [{}]}']
)
def test_what_cannot_be_read_is_counted_and_dropped(payload):
    history = History()
    history.add("estimate", payload, 0)
    history.sample(0)
    assert (history.unreadable, len(history.estimates)) == (1, 0)


def test_the_ellipse_holds_95_percent():
    covariance = np.array([[4.0, 1.5, 0], [1.5, 1.0, 0], [0, 0, 9]])
    places = {"ris_position_m": (0, 0, 0), "bs_position_m": (0, 0, 0), "position_m": (7, -3, 0)}
    outline = columns.ellipse_columns([Position(status="ok", position_covariance_m2=covariance.tolist(), **places)])
    offsets = np.array([outline["x"] - 7, outline["y"] + 3])
    squared = np.sum(offsets * np.linalg.solve(covariance[:2, :2], offsets), axis=0)
    np.testing.assert_allclose(1 - np.exp(-squared / 2), 0.95, atol=1e-4)
