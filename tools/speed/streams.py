"""Flowgraphs, run by the command as a user types it. A graph forked from this process would share its memory."""

import contextlib
import functools
import json
import multiprocessing
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zmq
from common import SHARED, Rows

import risflow as rf

COMMAND = sys.executable, "-m", "risflow"
RUN_S = 3.0
LINK = rf.LinkSettings(slot_period_s=125e-6).draw(np.random.default_rng(0))
CITY = SHARED / "public/city/drive.csv"


def run(graph: str, *settings: str, subframes: int | None = None, duration_s: float | None = None) -> dict[str, Any]:
    """The summary of a run that ends by itself, or by Ctrl-C after `duration_s`."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, "run", graph, "--summary", summary := f"{folder}/summary.json"]
        command += [f"--set={setting}" for setting in settings] + [f"--subframes={subframes}"] * bool(subframes)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
            said = ""
            while duration_s is not None and (line := process.stderr.readline()):
                said += line
                if "running:" in line:
                    time.sleep(duration_s)
                    process.send_signal(signal.SIGINT)
                    break
            said += process.stderr.read()
        if process.returncode:
            sys.exit(said)
        return dict(json.loads(Path(summary).read_text()))


@functools.cache
def free_run(graph: str, scale: float) -> dict[str, Any]:
    return run(graph, duration_s=2 * RUN_S * scale)


def _push(endpoint: str, size: int, count: int) -> None:
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.sndhwm = 16
        socket.connect(endpoint)
        payload = bytes(size)
        for _ in range(count):
            socket.send(payload, copy=False)


def bare_hop_per_s(count: int) -> float:
    """One subframe's bytes from process to process over ipc, with no copy but ZeroMQ's own."""
    size = 8 * int(np.prod(LINK.tensor_shape))
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvhwm = 16
        socket.bind(endpoint := f"ipc://{folder}/hop")
        sender = multiprocessing.get_context("spawn").Process(target=_push, args=(endpoint, size, count + 1))
        sender.start()
        socket.recv(copy=False)
        started = time.perf_counter()
        for _ in range(count):
            socket.recv(copy=False)
        seconds = time.perf_counter() - started
        sender.join()
    return count / seconds


def _pass_on(source: str, sink: str) -> None:
    with zmq.Context() as context, context.socket(zmq.PULL) as pull, context.socket(zmq.PUSH) as push:
        pull.connect(source)
        push.bind(sink)
        zmq.proxy(pull, push)


@contextlib.contextmanager
def _in_place_of_gnu_radio(folder: str) -> Iterator[list[str]]:
    """A process that returns the samples as they are. Gives the settings that join the flowgraph to it."""
    there, back = f"ipc://{folder}/there", f"ipc://{folder}/back"
    (proxy := multiprocessing.get_context("spawn").Process(target=_pass_on, args=(there, back))).start()
    try:
        endpoints = [f"gnuradio.send_endpoint={there}", f"gnuradio.return_endpoint={back}"]
        yield [*endpoints, f"messages.endpoint=ipc://{folder}/messages", "messages.wait_for_peer=false"]
    finally:
        proxy.kill()


def _summaries(scale: float) -> Iterator[tuple[str, dict[str, Any]]]:
    for graph in ("realtime", "physical"):
        yield f"`{graph}`", free_run(graph, scale)
    for graph in ("panel", "street", "locate", "link", "lab", "radio", "paper"):
        yield f"`{graph}`", run(graph, duration_s=RUN_S * scale)
    yield "`paper`, tracked", run("paper", "estimator.track=true", duration_s=RUN_S * scale)
    with tempfile.TemporaryDirectory() as folder:
        with _in_place_of_gnu_radio(folder) as settings:
            yield "`gnuradio`, through a bare proxy", run("gnuradio", *settings, duration_s=RUN_S * scale)
        rng = np.random.default_rng(0)
        y = [rf.simulate(LINK, rf.Scenario().draw(LINK, rng), 20, rng) for _ in range(20)] * max(round(15 * scale), 1)
        save_capture(f"{folder}/capture.npz", LINK, np.array(y))
        yield "`replay`, not tracked", run("replay", f"source.path={folder}/capture.npz")
    if CITY.exists():
        city = "street", f"channel.table={CITY}", "estimator.max_elevation_rad=0.75"
        yield "`street` on the city drive", run(*city, subframes=round(500 * scale))
        frame = "source.half_slots=28", "source.symbols=2"
        told = "estimator.bs_aod_range_rad=[0.85, 0.95]"
        yield "The same, 28 patterns × 2 symbols", run(*city, *frame, told, subframes=round(1000 * scale))


def save_capture(path: str, link: rf.LinkSetup, y: np.ndarray) -> None:
    scalars = {key: getattr(link, key) for key in ("carrier_hz", "scs_hz", "subcarriers", "ris_radius_wavelengths")}
    matrices = {"F": link.precoder, "W": link.combiner, "X": link.pilot_symbols, "Xi": link.ris_patterns}
    np.savez(path, Y=y, slot_period_s=link.slot_period_s, **matrices, **scalars)


def graphs(scale: float) -> Rows:
    """Every shipped flowgraph, running free. The hop is timed before, between and after them."""
    hops, summaries = [bare_hop_per_s(round(3000 * scale))], {}
    for number, (name, summary) in enumerate(_summaries(scale)):
        summaries[name] = summary
        hops += [bare_hop_per_s(round(3000 * scale))] if number % 4 == 0 else []
    hop = np.median(hops)
    yield "Flowgraph", "Subframes/s", "Beside the bare hop", "CPU a subframe (ms)", "Largest process (MB)", "NMSE (dB)"
    yield "One bare ZeroMQ hop", f"{hop:.0f}", "1", "", "", ""
    for name, summary in summaries.items():
        rate, parts = summary["subframes_in_per_s"], summary["blocks"].values()
        cpu_ms = 1e3 * sum(block["cpu_s"] for block in parts) / summary["subframes_in"]
        memory_mb, error_db = (
            max(block["peak_rss_bytes"] for block in parts) / 1e6,
            summary["metrics"].get("pilot_band_nmse_db"),
        )
        yield (
            name,
            f"{rate:.0f}",
            f"1/{hop / rate:.1f}",
            f"{cpu_ms:.2f}",
            f"{memory_mb:.0f}",
            "" if error_db is None else f"{error_db:.1f}",
        )


def blocks(scale: float) -> Rows:
    names = "realtime", "physical"
    yield "Block", *(f"`{name}`: {what}" for name in names for what in ("CPU a subframe (µs)", "peak memory (MB)"))
    summaries = [free_run(name, scale) for name in names]
    for name in summaries[0]["blocks"]:
        costs = [
            (each["blocks"][name]["cpu_s"] / each["subframes_in"], each["blocks"][name]["peak_rss_bytes"])
            for each in summaries
        ]
        yield f"`{name}`", *(f"{value:.0f}" for cpu_s, peak in costs for value in (1e6 * cpu_s, peak / 1e6))


def latency(scale: float) -> Rows:
    """Paced at half the free rate. The vehicle slows down with the clock, so that the channel is equally hard."""
    yield "Paced at half its free rate", "Period (ms)", "p50 (ms)", "p99 (ms)", "p50 (periods)", "p99 (periods)"
    for graph in ("realtime", "physical"):
        period_s = 2 / free_run(graph, scale)["subframes_per_s"]
        settings = f"source.slot_period_s={period_s / 8}", f"channel.speed_kmh={min(80e-3 / period_s, 80)}"
        kept_s = run(graph, "source.paced=true", *settings, subframes=round(4000 * scale))["latency_s"].values()
        yield (
            f"`{graph}`",
            *(f"{1e3 * each:.2f}" for each in (period_s, *kept_s)),
            *(f"{each / period_s:.2f}" for each in kept_s),
        )
