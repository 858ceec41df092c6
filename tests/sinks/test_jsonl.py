import json
from pathlib import Path

import pytest

from risflow.errors import InputError, RunError
from risflow.model.record import Estimate
from risflow.runtime import Harness
from risflow.sinks.jsonl import JsonlSink

RECORDS = [Estimate(subframe=n, status="ok", snr_db=float("nan")) for n in range(600)]


def test_whole_or_in_pieces_each_record_is_a_line_of_strict_json(tmp_path):
    Harness(JsonlSink, {"path": tmp_path / "whole"}).run(RECORDS)
    sink = Harness(JsonlSink, {"path": tmp_path / "pieces"})
    for count, record in enumerate(RECORDS[:3], 1):
        sink.feed(record)
        sink.block.idle()
        assert (tmp_path / "pieces").read_text().count("\n") == count
    sink.run(RECORDS[3:])
    text = (tmp_path / "whole").read_text()
    assert (tmp_path / "pieces").read_text() == text
    assert [(row["subframe"], row["snr_db"]) for row in map(json.loads, text.splitlines())] == [
        (n, None) for n in range(600)
    ]


def test_a_run_that_never_starts_keeps_the_old_file_and_an_empty_run_replaces_it(tmp_path):
    path = tmp_path / "out.jsonl"
    path.write_text("old")
    Harness(JsonlSink, {"path": path}).close()
    assert path.read_text() == "old"
    Harness(JsonlSink, {"path": path}).finish()
    assert path.read_text() == ""


@pytest.mark.parametrize(("name", "cause"), [(".", "is a directory"), ("no/out.jsonl", "there is no directory")])
def test_a_path_that_cannot_be_written_is_refused_by_the_check(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        Harness(JsonlSink, {"path": tmp_path / name})


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_names_the_file():
    with pytest.raises(RunError, match="/dev/full: No space left"):
        Harness(JsonlSink, {"path": "/dev/full"}).run(RECORDS[:1])
