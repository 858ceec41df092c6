import pytest

from radio_jig import SMALL_LINK, record_of
from risflow.messages import Truth
from risflow.model import packed
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.runtime import Harness
from risflow.sinks.console import ConsoleSink, format_estimate

PATHS = Paths(
    bs_aod_rad=1,
    ris_aoa_rad=-2,
    ms_aoa_rad=[2, 1],
    ris_aod_rad=[-0.25, -1],
    delay_s=[7e-7, 3e-7],
    doppler_hz=[-700, 1300],
    gain=[0.1j, 1],
)


def test_truth_stands_beside_its_estimate_and_a_missed_path_shows(capsys):
    sink = Harness(ConsoleSink)
    sink.feed(Truth(link=SMALL_LINK, subframe=0, rows=packed.pack(PATHS), noise_variance=1), port="truth")
    sink.run([record_of(PATHS.take([1]))])
    heading, _, found, missed = (" ".join(line.split()) for line in capsys.readouterr().out.strip().splitlines())
    assert heading.startswith("subframe 0 exact ok NMSE -20.0 dB")
    assert found == "1 300.00 (300.00) 1300.0 (1300.0) -1.0000 (-1.0000) 1.0000 (1.0000) 0.0 ( 0.0)"
    assert missed == "- - (700.00) - (-700.0) - (-0.2500) - (2.0000) - (-20.0)"


@pytest.mark.parametrize(("interval_s", "shown"), [(0, range(20)), (1e6, [0, 1, 2, 3, 4, 19])])
def test_a_fast_stream_is_thinned_but_its_last_record_shows_and_all_are_counted(interval_s, shown, capsys):
    sink = Harness(ConsoleSink, {"interval_s": interval_s}, unconnected=["truth"])
    sink.run(Estimate(subframe=n, status="no_signal") for n in range(20))
    assert [int(line.split()[1]) for line in capsys.readouterr().out.splitlines() if line] == list(shown)
    assert sink.metrics == {"status": {"no_signal": 20}}


def test_a_relative_estimate_says_why_it_differs_from_the_truth():
    assert "relative: all delays" in format_estimate(Estimate(status="ok", relative=True))
    assert "relative" not in format_estimate(Estimate(status="ok"))


def test_the_heading_has_the_expected_errors_that_are_known():
    record = Estimate(status="poor_fit", expected_error_db=-7.04, channel_error_db=-21.96)
    assert format_estimate(record).endswith("expected error -7.0 dB")
    record.unexplained_db = -8.0
    assert format_estimate(record).endswith("expected error -7.0 dB, with the dense part -22.0 dB")
    assert "expected" not in format_estimate(Estimate(status="invalid"))
