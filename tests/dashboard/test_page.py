"""The command itself, seen through headless Chromium."""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import closing
from http.client import HTTPConnection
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

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)
# Bokeh draws into shadow roots.
TEXT = """
const text = node => node.nodeType == 3 ? node.data : ["STYLE", "SCRIPT"].includes(node.nodeName) ? "" :
    [...(node.shadowRoot ?? node).childNodes].map(text).join(" ");
return text(document.body).replace(/\\s+/g, " ");
"""
MODEL = "Bokeh.documents[0].get_model_by_name(arguments[0])"


@pytest.fixture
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


@pytest.fixture
def dashboard():
    with tempfile.TemporaryDirectory() as folder:
        endpoint = f"ipc://{folder}/<b>&"
        command = [sys.executable, "-m", "risflow", "dashboard", endpoint, "--port", "0"]
        environment = os.environ | {"BOKEH_RESOURCES": "cdn", "BOKEH_ALLOW_WS_ORIGIN": "*"}
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
            try:
                yield SimpleNamespace(endpoint=endpoint, address=process.stderr.readline().split()[-1], process=process)
            finally:
                process.kill()


def shows(browser, *words):
    from selenium.webdriver.support.wait import WebDriverWait

    def complete(_):
        text = browser.execute_script(TEXT)
        return all(word in text for word in words) and text

    return WebDriverWait(browser, 60, 0.1).until(complete, f"the page never showed {words}")


def column(browser, source, name):
    return browser.execute_script(f"return Array.from({MODEL}.data[arguments[1]])", source, name)


def test_the_page_follows_realtime_and_the_runs_after_it(browser, dashboard, tmp_path):
    listening = [
        each.laddr.ip for each in psutil.Process(dashboard.process.pid).net_connections() if each.status == "LISTEN"
    ]
    assert listening == ["127.0.0.1"]
    browser.get(dashboard.address)
    shows(browser, "No stream", dashboard.endpoint)

    graph = Flowgraph.load("realtime", {"sink.type": "metrics"})
    summary = graph.run(600, out=tmp_path / "e.jsonl", publish=dashboard.endpoint, wait_subscribers=1, quiet=True)
    assert (summary["subframes_out"], summary["dropped"]) == (600, 0)
    records = {r["time_s"]: r for r in map(json.loads, (tmp_path / "e.jsonl").read_text().splitlines())}
    last = records[max(records)]
    values = [f"{p['delay_s'] * 1e9:.3f} ± " for p in last["paths"]] + [f"{p['doppler_hz']:.2f}" for p in last["paths"]]
    text = shows(browser, "Stream ended", "Subframe 599", "600 ok", f"{last['snr_db']:.1f} dB", *values)
    assert "Position" not in text
    rays = np.array(column(browser, "latest", "x")) + 1j * np.array(column(browser, "latest", "y"))
    np.testing.assert_allclose(np.angle(rays), [path["ris_aod_rad"] for path in last["paths"]])
    drawn = list(zip(*(column(browser, "tracks", name) for name in ("time_s", "id", "doppler_hz_high")), strict=True))
    assert 4 < len(drawn) < 4 * 600
    for time_s, path_id, high in drawn:
        (path,) = (each for each in records[time_s]["paths"] if each["id"] == int(path_id))
        assert high == pytest.approx(path["doppler_hz"] + 1.96 * path["std"]["doppler_hz"], abs=1e-9)

    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.rcvtimeo = 60_000
        publisher.bind(dashboard.endpoint)
        publisher.recv()
        path = PathEstimate(id=7, ms_aoa_rad=1, ris_aod_rad=2, delay_s=1e-7, doppler_hz=5, gain=(0, 0))
        estimate = Estimate(subframe=3, status="poor_fit", method="<img src=x>$$a$$", paths=[path])
        sites = {"ris_position_m": (0, 0, 5), "bs_position_m": (-20, -25, 5), "position_m": (31.5, -9.25, 1.5)}
        position = Position(status="ok", velocity_mps=(3, 4), position_covariance_m2=np.eye(3).tolist(), **sites)
        position.path_id, position.scatterers = 7, [Scatterer(path_id=2, position_m=(12, 8, 3))]
        for topic, message in (
            ("estimate", estimate),
            ("position", position),
            ("stats", {"latency_s": {"p50": 0.0042}}),
        ):
            publisher.send_multipart([topic.encode(), msgspec.json.encode(message)])
        shows(browser, "1 poor_fit", "<img src=x>$$a$$", "31.50, -9.25 m", "18.0 km/h", "Latency 4.20 ms", "Path 7")
    shows(browser, "Stream lost")
    marks = [browser.execute_script(f"return {MODEL}.tags", name) for name in ("header", "table")]
    assert marks[0] == marks[1] != []
    assert column(browser, "sites", "x") == [-20, 0, 31.5]
    assert (column(browser, "scatterers", "x"), column(browser, "scatterers", "id")) == ([12], ["2"])
    assert column(browser, "legs", "y") == [[0, -9.25], [0, 8, -9.25]]

    assert [entry for entry in browser.get_log("browser") if entry["level"] in ("SEVERE", "WARNING")] == []
    fetched = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
    assert fetched
    assert all(address.startswith(dashboard.address) for address in fetched)
    dashboard.process.terminate()
    assert (dashboard.process.stderr.read(), dashboard.process.wait()) == ("", 0)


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
