"""What each process measures, and the run summary that is made of it."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import msgspec

from risflow.runtime.graph.plan import Edge, Node, Plan

SUMMARY_VERSION = 1

# Latencies are counted in steps of half a percent, from a microsecond to days, so memory stays flat.
_LEAST_LATENCY_S, _STEPS_PER_E, LATENCY_STEPS = 1e-6, 200, 5400


class Progress(NamedTuple):
    """A running graph, as this host sees it."""

    subframes_in: int
    subframes_out: int
    pids: dict[str, list[int]]


Watch = Callable[[Progress], bool | None]
"""Stops the stream by returning True."""


class Meter(msgspec.Struct):
    """The messages that came out of one edge: when they were sent, and how long after their subframe's start."""

    count: int = 0
    first_s: float = 0.0
    last_s: float = 0.0
    latencies: dict[int, int] = {}

    def add(self, sent_s: float, latency_s: float) -> int:
        """Returns the step that the latency was counted in."""
        if not self.count or sent_s < self.first_s:
            self.first_s = sent_s
        if sent_s > self.last_s:
            self.last_s = sent_s
        self.count += 1
        ratio = latency_s / _LEAST_LATENCY_S
        step = round(min(math.log(ratio) * _STEPS_PER_E, LATENCY_STEPS - 1)) if ratio > 1 else 0
        self.latencies[step] = self.latencies.get(step, 0) + 1
        return step

    def latency_s(self, share: float) -> float | None:
        """The latency that this share of the messages kept."""
        seen, timed = 0, sum(self.latencies.values())
        for step, count in sorted(self.latencies.items()):
            if (seen := seen + count) >= share * timed:
                return float(f"{_LEAST_LATENCY_S * math.exp(step / _STEPS_PER_E):.4g}")
        return None


class Report(msgspec.Struct, kw_only=True):
    """One process's account of the run. Edges go by their number in the plan."""

    pids: list[int] = []
    produced: int = 0
    busy_s: float = 0.0
    cpu_s: float | None = None
    peak_rss_bytes: int | None = None
    counters: dict[str, int | float] = {}
    metrics: dict[str, Any] = {}
    sent: dict[int, int] = {}
    dropped: dict[int, int] = {}
    meters: dict[int, Meter] = {}


def as_json_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """NumPy's numbers become Python's, and NaN becomes None."""
    return dict(msgspec.json.decode(msgspec.json.encode(dict(values), enc_hook=_from_numpy)))


def _from_numpy(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"metrics must be JSON values, not {type(value).__name__}")
    return value.tolist()


def _merge(meters: list[Meter]) -> Meter:
    meters = [meter for meter in meters if meter.count] or [Meter()]
    return Meter(
        sum(meter.count for meter in meters),
        min(meter.first_s for meter in meters),
        max(meter.last_s for meter in meters),
        sum((Counter(meter.latencies) for meter in meters), Counter[int]()),
    )


def _describe_block(reports: list[Report], duration_s: float) -> dict[str, Any]:
    counters: Counter[str] = Counter()
    for report in reports:
        counters.update(report.counters)
    busy_s = sum(report.busy_s for report in reports) / len(reports)
    cpu_s = [report.cpu_s for report in reports if report.cpu_s is not None]
    return {
        "pids": [pid for report in reports for pid in report.pids],
        "busy_fraction": round(min(busy_s / duration_s, 1.0), 6) if duration_s else 0.0,
        "restarts": sum(len(report.pids[1:]) for report in reports),
        "cpu_s": round(sum(cpu_s), 6) if cpu_s else None,
        "peak_rss_bytes": max(report.peak_rss_bytes or 0 for report in reports) or None,
        "counters": {name: count for name, count in sorted(counters.items()) if count},
        "metrics": reports[0].metrics,
    }


def _count_dropped(route: list[dict[str, int]], made: int, out: int) -> int:
    """The results that drops have cost. Where later blocks regroup an edge's messages, a drop is not one result."""
    lost = 0
    for edge in reversed(route):
        one_each = edge["sent"] == out + lost
        lost += edge["dropped"] if one_each else min(edge["dropped"], max(made - out - lost, 0))
    return lost


def summarise(
    plan: Plan, reports: Mapping[int, Report], duration_s: float, status: str, changes: Iterable[msgspec.Struct] = ()
) -> dict[str, Any]:
    """The run summary, from the reports by seat. Of several sinks of the results, the one with fewest counts."""

    def of(node: Node) -> list[Report]:
        return [reports.get(seat.number, Report()) for seat in plan.seats_of(node)]

    def meter_of(edge: Edge) -> Meter:
        return _merge([report.meters.get(plan.edges.index(edge), Meter()) for report in of(edge.target)])

    edges = {
        edge.name: {
            "sent": max(report.sent.get(number, 0) for report in of(edge.source)),
            "dropped": sum(report.dropped.get(number, 0) for report in of(edge.source)),
        }
        for number, edge in enumerate(plan.edges)
    }
    last = min(plan.measured, key=lambda edge: meter_of(edge).count, default=None)
    meter, route = (Meter(), []) if last is None else (meter_of(last), plan.route_to(last))
    blocks = {node.name: _describe_block(of(node), duration_s) for node in plan.nodes}
    metrics: dict[str, Any] = {}
    for node in sorted(plan.nodes, key=lambda node: node.name != "sink"):
        metrics |= {name: value for name, value in blocks[node.name]["metrics"].items() if metrics.get(name) is None}
    made = of(route[0].source if route else plan.nodes[0])[0].produced
    span_s, dropped = meter.last_s - meter.first_s, _count_dropped([edges[e.name] for e in route], made, meter.count)
    results_per_s = (meter.count - 1) / span_s if span_s > 0 else None
    return {
        "version": SUMMARY_VERSION,
        "status": status,
        "seed": plan.nodes[0].block.context.run_seed,
        "duration_s": round(duration_s, 6),
        "subframes_in": made,
        "subframes_out": meter.count,
        "dropped": dropped,
        "subframes_per_s": results_per_s and round(results_per_s, 3),
        "subframes_in_per_s": results_per_s and round(results_per_s * made / meter.count, 3),
        "latency_s": {"p50": meter.latency_s(0.5), "p99": meter.latency_s(0.99)},
        "blocks": blocks,
        "edges": edges,
        "metrics": metrics,
        "changes": msgspec.to_builtins(list(changes)),
    }
