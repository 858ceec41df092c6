"""The command itself, seen through headless Chromium."""

import importlib.util
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from itertools import pairwise
from types import SimpleNamespace
from urllib.parse import urlsplit

import msgspec
import numpy as np
import psutil
import pytest
import zmq

from risflow import Estimate, Flowgraph, PathEstimate
from risflow.cli.main import main
from risflow.locate.position import Position, Scatterer
from risflow.model.record import PathStd

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)
# Bokeh draws into shadow roots.
TEXT = """
const text = node => node.nodeType == 3 ? node.data :
    node.nodeType != 1 || getComputedStyle(node).display == "none" ? "" :
    [...(node.shadowRoot ?? node).childNodes].map(text).join(" ");
return text(document.body).replace(/\\s+/g, " ");
"""
MODEL = "Bokeh.documents[0].get_model_by_name(arguments[0])"
VIEW = f"Bokeh.index.get_one({MODEL})"
TRACKS = ("delay_s", "doppler_hz", "ris_aod_rad", "ms_aoa_rad")


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on PATH (Debian: apt install chromium chromium-driver)")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in [*FLAGS.split(), "window-size=1300,900", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture(scope="module")
def dashboard():
    """The tests follow each other on one page, as a user's runs do."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:

        def start(port):
            command = [sys.executable, "-m", "risflow", "dashboard", served.endpoint, "--port", str(port)]
            environment = os.environ | {"BOKEH_RESOURCES": "cdn", "BOKEH_ALLOW_WS_ORIGIN": "*"}
            served.process = stack.enter_context(
                subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment)
            )
            stack.callback(served.process.kill)
            served.address = served.process.stderr.readline().split()[-1]

        served = SimpleNamespace(endpoint=f"ipc://{folder}/<b>&", start=start)
        start(0)
        yield served


@pytest.fixture
def page(browser, dashboard):
    if browser.current_url != dashboard.address:
        browser.get(dashboard.address)
        shows(browser, "No stream", dashboard.endpoint)
    return browser


@contextmanager
def publishing(endpoint):
    """Waits for the dashboard to subscribe, and gives a function that publishes a message."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.rcvtimeo = 60_000
        publisher.bind(endpoint)
        publisher.recv()
        yield lambda topic, message: publisher.send_multipart([topic.encode(), msgspec.json.encode(message)])


def moving(subframe, ids):
    """Path n has a delay of 100·(n + 1) ns at first. Each value moves by thousands of its error bars a subframe."""
    std = PathStd(delay_s=1e-11, doppler_hz=0.01, ris_aod_rad=1e-5, ms_aoa_rad=2e-5)
    places = {n: n + 1 + subframe / 2 for n in ids}
    paths = [
        PathEstimate(
            id=n, delay_s=x * 1e-7, doppler_hz=-200 * x, ris_aod_rad=-x / 5, ms_aoa_rad=x / 5, gain=(1, 0), std=std
        )
        for n, x in places.items()
    ]
    return Estimate(subframe=subframe, time_s=subframe, status="ok", paths=paths)


def until(browser, condition, what):
    from selenium.webdriver.support.wait import WebDriverWait

    return WebDriverWait(browser, 60, 0.05).until(lambda _: condition(), f"the page never showed {what}")


def shows(browser, *words):
    def complete():
        text = browser.execute_script(TEXT)
        return all(word in text for word in words) and text

    return until(browser, complete, words)


def spans(browser, plot, low, high, axis="y"):
    """Wait for an axis to hold these values, with little room to spare."""

    def fits():
        start, end = browser.execute_script(f"const r = {MODEL}.{axis}_range; return [r.start, r.end]", plot)
        return None not in (start, end) and start <= low <= high <= end and end - start < 1.3 * (high - low)

    until(browser, fits, f"{plot} from {low} to {high}")


def choose(browser, label):
    from selenium.webdriver.support.select import Select

    Select(browser.execute_script(f"return {VIEW}.input_el", "choice")).select_by_visible_text(label)


def box(browser, name):
    return SimpleNamespace(**browser.execute_script(f"return {VIEW}.el.getBoundingClientRect().toJSON()", name))


def mouse(browser, kind, x, y, **more):
    browser.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": kind, "x": x, "y": y, **more})


def drag_away(browser, plot):
    """Move a plot's axes by hand, which ends their following the data."""
    place, start = box(browser, plot), f"return {MODEL}.y_range.start"
    before, x, y = browser.execute_script(start, plot), place.x + place.width / 2, place.y + 80
    for kind, down in (("mousePressed", 0), ("mouseMoved", 30), ("mouseMoved", 90), ("mouseReleased", 90)):
        mouse(browser, kind, x + down, y + down, button="left", buttons=int(kind != "mouseReleased"))
    until(browser, lambda: browser.execute_script(start, plot) != before, "the axes moved")


def resize(browser, width, height, phone=False):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": phone}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": phone})


def column(browser, source, name):
    return browser.execute_script(f"return Array.from({MODEL}.data[arguments[1]])", source, name)


def test_the_page_follows_realtime_and_the_runs_after_it(page, browser, dashboard, tmp_path):
    listening = [
        each.laddr.ip for each in psutil.Process(dashboard.process.pid).net_connections() if each.status == "LISTEN"
    ]
    assert listening == ["127.0.0.1"]

    graph = Flowgraph.load("realtime", {"sink.type": "metrics"})
    summary = graph.run(600, out=tmp_path / "e.jsonl", publish=dashboard.endpoint, wait_subscribers=1, quiet=True)
    assert (summary["subframes_out"], summary["dropped"]) == (600, 0)
    records = {r["time_s"]: r for r in map(json.loads, (tmp_path / "e.jsonl").read_text().splitlines())}
    last = records[max(records)]
    values = [f"{p['delay_s'] * 1e9:.3f} ± " for p in last["paths"]] + [f"{p['doppler_hz']:.2f}" for p in last["paths"]]
    text = shows(browser, "Stream ended", "Subframe 599", "600 ok", f"{last['snr_db']:.1f} dB", *values)
    assert f"Expected error {last['expected_error_db']:.1f} dB" in text
    assert "Position" not in text
    cells = np.hypot(column(browser, "ris_above", "x"), column(browser, "ris_above", "y"))
    assert (len(cells), np.ptp(cells).round(9), column(browser, "ris_front", "x")) == (256, 0, [])
    rays = np.array(column(browser, "latest", "x")) + 1j * np.array(column(browser, "latest", "y"))
    np.testing.assert_allclose(np.angle(rays), [path["ris_aod_rad"] for path in last["paths"]])
    drawn = list(zip(*(column(browser, "tracks", name) for name in ("time_s", "id", "doppler_hz_high")), strict=True))
    assert 4 < len(drawn) < 4 * 600
    for time_s, path_id, high in drawn:
        (path,) = (each for each in records[time_s]["paths"] if each["id"] == int(path_id))
        assert high == pytest.approx(path["doppler_hz"] + 1.96 * path["std"]["doppler_hz"], abs=1e-9)

    with publishing(dashboard.endpoint) as publish:
        path = PathEstimate(id=7, ms_aoa_rad=1, ris_aod_rad=2, delay_s=1e-7, doppler_hz=5, gain=(0, 0))
        estimate = Estimate(subframe=3, status="poor_fit", method="<img src=x>$$a$$", paths=[path])
        sites = {"ris_position_m": (0, 0, 5), "bs_position_m": (-20, -25, 5), "position_m": (31.5, -9.25, 1.5)}
        position = Position(status="ok", velocity_mps=(3, 4), position_covariance_m2=np.eye(3).tolist(), **sites)
        position.path_id, position.scatterers = 7, [Scatterer(path_id=2, position_m=(12, 8, 3))]
        publish("estimate", estimate)
        publish("position", position)
        publish("stats", {"latency_s": {"p50": 0.0042}})
        shows(browser, "1 poor_fit", "<img src=x>$$a$$", "31.50, -9.25 m", "18.0 km/h", "Latency 4.20 ms", "Path 7")
    shows(browser, "Stream lost")
    marks = "return ['page', 'echo'].map(name => Bokeh.documents[0].get_model_by_name(name).tags)"
    mark, echo = browser.execute_script(marks)
    assert mark == echo != []
    assert column(browser, "sites", "x") == [-20, 0, 31.5]
    assert (column(browser, "scatterers", "x"), column(browser, "scatterers", "id")) == ([12], ["2"])
    assert column(browser, "legs", "y") == [[0, -9.25], [0, 8, -9.25]]

    with publishing(dashboard.endpoint):
        assert "poor_fit" not in shows(browser, "Waiting")

    fetched = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
    assert fetched
    assert all(address.startswith(dashboard.address) for address in fetched)


def test_a_panel_has_its_shape_and_a_stopped_run_says_so(page, dashboard):
    graph = Flowgraph.load("panel", {"sink.type": "metrics"})
    graph.run(publish=dashboard.endpoint, wait_subscribers=1, quiet=True, watch=lambda run: run.subframes_out > 0)
    assert "finished" not in shows(page, "Stopped")
    assert (len(column(page, "ris_above", "x")), set(column(page, "ris_above", "y"))) == (16, {0})
    assert [len(set(np.round(column(page, "ris_front", axis), 9))) for axis in "xy"] == [16, 16]


def test_a_path_shows_its_error_bars_and_each_path_and_run_starts_at_its_own_scale(page, dashboard):
    resize(page, 1300, 1100)
    with publishing(dashboard.endpoint) as publish:
        for subframe in range(2):
            publish("estimate", moving(subframe, [0, 1, 2]))
            shows(page, f"Subframe {subframe}")
        choose(page, "Path 1")
        spans(page, "delay_s", 200, 250)
        for name, bar in zip(TRACKS, (0.0196, 0.0196, 1.96e-5, 3.92e-5), strict=True):
            spans(page, f"{name}_bar", -bar, bar)
            assert box(page, f"{name}_bar").height > 100
        place = box(page, "delay_s")
        x, y = page.execute_script(
            f"const f = {VIEW}.frame; return [f.x_scale.compute(1), f.y_scale.compute(250)]", "delay_s"
        )
        mouse(page, "mouseMoved", place.x + x, place.y + y)
        shows(page, "1 at 1.000 s", "250.000 ± 0.02", "-0.50000 ± 0.00002")

        drag_away(page, "delay_s")
        choose(page, "Path 2")
        spans(page, "delay_s", 300, 350)
        spans(page, "delay_s", 0, 1, "x")
        drag_away(page, "delay_s")
        publish("estimate", moving(2, [0, 1]))
        spans(page, "delay_s", 100, 350)
        assert page.execute_script(f"return {VIEW}.input_el.value", "choice") == "All paths"
        choose(page, "Path 1")
        spans(page, "delay_s", 200, 300)
        drag_away(page, "delay_s")
    with publishing(dashboard.endpoint) as publish:
        for subframe in (10, 12):
            publish("estimate", moving(subframe, [1, 4]))
            shows(page, f"Subframe {subframe}")
        spans(page, "delay_s", 700, 1100)
        spans(page, "delay_s", 10, 12, "x")
        assert box(page, "delay_s_bar").height == 0


def test_the_reasons_are_counted_and_eleven_paths_can_be_read_in_a_small_window(page, dashboard):
    resize(page, 1024, 700)
    with publishing(dashboard.endpoint) as publish:
        for subframe in range(299):
            reason = "low_snr" if subframe < 265 else "<i>" if subframe == 265 else "thin_training"
            publish("estimate", Estimate(subframe=subframe, status="poor_fit", reason=reason))
        last = moving(299, range(0, 99, 9))
        last.status, last.reason, last.paths[1].delay_s = "poor_fit", "thin_training", last.paths[0].delay_s
        last.paths[1].doppler_hz = last.paths[0].doppler_hz
        publish("estimate", last)
        shows(page, "300 of 300", "the noise is too strong", "265 low_snr, 34 thin_training, 1 <i>", "Path 90")
    assert len(set(column(page, "latest", "colour"))) == 11
    assert column(page, "latest", "label")[:3] == ["0, 9", "", "18"]
    assert overflow(page) == 0
    assert [entry for entry in page.get_log("browser") if entry["level"] in ("SEVERE", "WARNING")] == []


def overflow(browser):
    """How far the table's cells reach past its card, or the page past the window, in pixels."""
    script = f"""const card = {VIEW}.shadow_el.querySelector(".card"), page = document.documentElement
        return Math.max(card.scrollWidth - card.clientWidth, page.scrollWidth - page.clientWidth)"""
    return browser.execute_script(script, "table")


def test_the_page_says_that_its_server_is_gone_and_comes_back_as_one_column_on_a_phone(page, dashboard):
    with publishing(dashboard.endpoint) as publish:
        publish("estimate", moving(0, [0, 1]))
        shows(page, "Live", "Path 1")
        page.execute_script("connection.silenceMs = 500; connection.heard()")
        dashboard.process.send_signal(signal.SIGSTOP)
        shows(page, "Disconnected")
        page.execute_script("connection.silenceMs = 1e6")
        dashboard.process.send_signal(signal.SIGCONT)
        until(page, lambda: "Disconnected" not in page.execute_script(TEXT), "the end of the silence")

        dashboard.process.terminate()
        assert (dashboard.process.stderr.read(), dashboard.process.wait()) == ("", 0)
        assert "Live" not in shows(page, "Disconnected")
        assert page.execute_script(f"return getComputedStyle({VIEW}.el).opacity", "page") == "0.5"
    resize(page, 390, 800, phone=True)
    dashboard.start(urlsplit(dashboard.address).port)
    with publishing(dashboard.endpoint) as publish:
        publish("estimate", moving(5, [3, 4]))
        assert "Disconnected" not in shows(page, "Subframe 5", "Path 4")
        choose(page, "Path 4")
        spans(page, "delay_s_bar", -0.0196, 0.0196)
    places = [box(page, name) for name in ("directions", *TRACKS, "table")]
    assert all(350 < place.width < 390 for place in places)
    assert all(upper.bottom <= lower.top for upper, lower in pairwise(places))
    assert overflow(page) == 0
    plane = box(page, "plane")
    page.execute_script("scrollBy(0, arguments[0])", plane.top - 300)
    before = page.execute_script("return scrollY")
    for kind, places in (("Start", [450]), ("Move", [420]), ("Move", [350]), ("End", [])):
        touch = {"type": f"touch{kind}", "touchPoints": [{"x": 200, "y": y} for y in places]}
        page.execute_cdp_cmd("Input.dispatchTouchEvent", touch)
    until(page, lambda: page.execute_script("return scrollY") > before, "that a finger on a plot scrolls it")


def test_only_its_own_pages_may_open_the_websocket(dashboard):
    host = urlsplit(dashboard.address).netloc
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    upgrade["Sec-WebSocket-Key"] = "A" * 22 + "=="
    for origin, status in (("http://elsewhere.example", 403), (f"http://{host}", 101)):
        with closing(HTTPConnection(host)) as connection:
            connection.request("GET", "/ws", headers=upgrade | {"Origin": origin})
            assert connection.getresponse().status == status


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as caught:
        main(["dashboard", *map(str, arguments)])
    assert caught.value.code == 2
    return capsys.readouterr().err


def test_a_port_in_use_a_bad_endpoint_and_a_missing_extra(capsys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"--port {port} is in use" in refusal(capsys, f"tcp://127.0.0.1:{port}", "--port", port)
    assert "is not an endpoint" in refusal(capsys, "5555")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "pip install bokeh" in refusal(capsys, "5555")
