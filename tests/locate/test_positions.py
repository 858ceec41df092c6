import msgspec
import pytest

from risflow import Harness
from risflow.locate.position import Position, Scatterer, TruePosition
from risflow.locate.sink import PositionSink

SURVEY = {"ris_position_m": (0, 0, 5), "bs_position_m": (9, 0, 5)}
# Long along (1, 1), where its standard deviation is 2, and 0.1 across.
COVARIANCE = (2.005, 1.995, 0), (1.995, 2.005, 0), (0, 0, 0)
POSITIONS = [
    Position(
        subframe=n, status="ok", position_m=place, position_covariance_m2=COVARIANCE, velocity_mps=(3, 4), **SURVEY
    )
    for n, place in enumerate([(3, 3, 0), (0.3, -0.3, 0), (0.1, 0, 0)])
] + [Position(subframe=3, status="no_line_of_sight", **SURVEY)]
ROUTE = [TruePosition(subframe=n, position_m=(0, 0, 0), velocity_mps=(0, 0, 0)) for n in range(4)]


@pytest.mark.parametrize("early", [0, 2, 4])
def test_the_metrics_whichever_stream_is_ahead(early, capsys):
    sink = Harness(PositionSink, {"interval_s": 0})
    sink.feed(*ROUTE[:early], port="route")
    sink.feed(*POSITIONS)
    sink.feed(*ROUTE[early:], port="route")
    sink.finish()
    assert sink.metrics.pop("position_status") == {"ok": 3, "no_line_of_sight": 1}
    expected = {"position_error_m": 0.424, "velocity_error_mps": 5, "position_coverage": 2 / 3}
    assert sink.metrics == pytest.approx(expected, rel=3e-3)
    lines = capsys.readouterr().out.splitlines()
    assert "error 4.243 m" in lines[0]
    assert "no line of sight" in lines[3]


def test_without_a_route_it_prints_at_once_and_writes_every_record(tmp_path, capsys):
    sink = Harness(PositionSink, {"path": tmp_path / "p.jsonl"}, unconnected=["route"])
    sink.feed(*POSITIONS)
    assert "x    3.000" in capsys.readouterr().out
    sink.finish()
    assert list(sink.metrics) == ["position_status"]
    assert len((tmp_path / "p.jsonl").read_text().splitlines()) == 4


def test_the_clock_the_heading_and_the_scatterers_reach_the_line_and_the_file(tmp_path, capsys):
    found = {"clock_offset_s": 2e-8, "heading_rad": 1.0, "scatterers": [Scatterer(path_id=1, position_m=(1, 2, 3))]}
    position = Position(status="ok", position_m=(3, 3, 0), **found, **SURVEY)
    Harness(PositionSink, {"path": tmp_path / "p.jsonl"}, unconnected=["route"]).run([position])
    assert "clock 20.00 ns  heading 1.000 rad  1 scatterer, no line of sight" in capsys.readouterr().out
    assert msgspec.json.decode((tmp_path / "p.jsonl").read_bytes(), type=Position) == position
