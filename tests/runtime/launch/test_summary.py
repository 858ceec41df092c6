import numpy as np
import pytest

from risflow import Context, Flowgraph
from risflow.runtime.launch.summary import Meter, Report, as_json_values, summarise
from toy_blocks import Count, Discard, Pass, Sturdy


def test_percentiles_match_numpy_in_bounded_memory():
    latencies, meter = np.random.default_rng(0).lognormal(-6, 1, 20_000), Meter()
    for latency_s in latencies:
        meter.add(0.0, latency_s)
    assert [meter.latency_s(0.5), meter.latency_s(0.99)] == pytest.approx(np.quantile(latencies, [0.5, 0.99]), rel=0.01)
    assert len(meter.latencies) < 2000


def test_the_rate_runs_from_the_first_result_to_the_last():
    graph = Flowgraph().add("a", Count).add("b", Sturdy, replicas=2).add("c", Discard).connect("a -> b -> c")
    meter = Meter()
    for sent_s in (100.2, 100.0, 100.5, 100.4):  # replicas finish out of order
        meter.add(sent_s, 0.01)
    reports = {
        0: Report(pids=[1], produced=6, dropped={0: 2}),
        1: Report(pids=[2, 5], busy_s=1.0),
        2: Report(pids=[3], busy_s=2.0),
        3: Report(pids=[4], meters={1: meter}),
    }
    summary = summarise(graph._plan(Context(), "", {}, 0), reports, 10.0, "done")
    assert [summary[key] for key in ("subframes_in", "subframes_out", "dropped", "subframes_per_s")] == [6, 4, 2, 6.0]
    assert [summary["blocks"]["b"][key] for key in ("pids", "busy_fraction", "restarts")] == [[2, 5, 3], 0.15, 1]


@pytest.mark.parametrize(
    ("sent", "dropped", "out", "expected"),
    [((7, 5), (3, 2), 5, 5), ((80, 9), (20, 0), 9, 1), ((10, 15), (0, 4), 15, 4)],
    ids=["one message a subframe", "ten bursts a subframe", "overlapping windows"],
)
def test_dropped_counts_results_and_not_messages(sent, dropped, out, expected):
    graph = Flowgraph().add("a", Count).add("b", Pass).add("c", Discard).connect("a -> b -> c")
    reports = {edge: Report(produced=10, sent={edge: sent[edge]}, dropped={edge: dropped[edge]}) for edge in (0, 1)}
    reports[2] = Report(meters={1: Meter(count=out)})
    assert summarise(graph._plan(Context(), "", {}, 0), reports, 1.0, "done")["dropped"] == expected


def test_metrics_become_json_values():
    values = {"a": np.float32("nan"), "b": np.arange(2), "c": np.float64(0.5)}
    assert as_json_values(values) == {"a": None, "b": [0, 1], "c": 0.5}
