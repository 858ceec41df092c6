import csv

import numpy as np

from radio_jig import SMALL_LINK, record_of
from risflow.model.record import Estimate
from risflow.runtime import Harness
from risflow.simulation.scenario import Scenario
from risflow.sinks.csv import CsvSink


def test_one_row_a_path_with_every_digit_whole_or_in_pieces(tmp_path):
    record = record_of(Scenario(paths=2).draw(SMALL_LINK, np.random.default_rng(0)))
    record.paths[1].std.delay_s = 2e-11
    record.expected_error_db, record.channel_error_db = -12.5, -31.25
    records = [record, Estimate(subframe=1, status="invalid", method='=A1,"x"', snr_db=np.inf)]
    Harness(CsvSink, {"path": tmp_path / "whole.csv"}).run(records)
    sink = Harness(CsvSink, {"path": tmp_path / "pieces.csv"})
    sink.feed(records[0])
    sink.block.idle()
    sink.run(records[1:])
    text = (tmp_path / "whole.csv").read_text()
    assert (tmp_path / "pieces.csv").read_text() == text
    *rows, empty = csv.DictReader(text.splitlines())
    found = [(int(row["path"]), float(row["delay_s"]), float(row["gain_im"])) for row in rows]
    assert found == [(path.id, path.delay_s, path.gain[1]) for path in record.paths]
    assert [row["relative"] for row in (*rows, empty)] == ["False"] * 3
    assert (rows[1]["expected_error_db"], rows[1]["channel_error_db"], empty["channel_error_db"]) == (
        "-12.5",
        "-31.25",
        "",
    )
    assert [row["std_delay_s"] for row in rows] == ["", "2e-11"]
    assert (empty["status"], empty["path"], empty["snr_db"], empty["method"]) == ("invalid", "", "", '\'=A1,"x"')
