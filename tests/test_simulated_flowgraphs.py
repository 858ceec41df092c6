"""The shipped flowgraphs that simulate their channel, as processes over real sockets."""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

from radio_jig import Chain
from risflow import Flowgraph, InputWarning, make_estimator
from risflow.runtime.graph.spec import shipped_flowgraphs

FLOWGRAPHS = Path(__file__).parents[1] / "flowgraphs"


def records(path):
    return [json.loads(line) | {"compute_s": None} for line in path.read_text().splitlines()]


def test_a_stream_in_lossy_bursts_gives_what_the_blocks_give_in_process(tmp_path):
    channel = {"burst_samples": 4095, "burst_loss": 0.02}
    graph = Flowgraph.load("realtime", {f"channel.{key}": value for key, value in channel.items()})
    blocks = graph.run(12, seed=3, out=tmp_path / "out", quiet=True)["blocks"]
    assert blocks["assembler"]["counters"]["lost_bursts"] == blocks["channel"]["counters"]["withheld_bursts"] > 0
    estimator = make_estimator(track=True)
    for tensor, record in zip(
        Chain({"slot_period_s": 125e-6}, channel, seed=3).tensors(12), records(tmp_path / "out"), strict=True
    ):
        expected = estimator.estimate(tensor.y, tensor.link, subframe=tensor.subframe, missing=tensor.missing)
        assert [path["delay_s"] for path in record["paths"]] == [path.delay_s for path in expected.paths]


def test_street_finds_its_table_from_anywhere_and_takes_another(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metrics = Flowgraph.load("street").run(20, quiet=True)["metrics"]
    assert metrics["status"] == {"ok": 20}
    assert metrics["pilot_band_nmse_db"] < -35
    Path("mine.csv").write_text(
        "time_s,path,gain_re,gain_im,delay_s,doppler_hz,aod_az_rad,aoa_az_rad\n0,0,1e-6,0,2e-7,500,1.0,2.0\n"
    )
    Flowgraph.load("street", {"channel.table": "mine.csv"}).run(1, out="out", in_process=True)
    (path,) = records(tmp_path / "out")[0]["paths"]
    assert (path["delay_s"], path["doppler_hz"], path["ris_aod_rad"]) == pytest.approx((3e-7, 500, 1.0), rel=2e-3)


def test_link_as_shipped_serves_both_vehicles():
    summary = Flowgraph.load("link").run(200, quiet=True)
    metrics = summary["metrics"]
    assert (summary["subframes_in"], summary["subframes_out"], summary["dropped"]) == (200, 50, 0)
    assert metrics["steered_subframes"] == 150
    assert summary["subframes_in_per_s"] == pytest.approx(4 * summary["subframes_per_s"], rel=1e-3)
    assert metrics["beam_loss_db"] <= 1
    assert max(metrics["ber"]) < 1e-2
    subframe_bits = 2 * 8 * 8 * 7 * 224
    assert metrics["bits_per_user"] == 149 * subframe_bits  # 50 subframes train, and one comes before any estimate
    assert metrics["throughput_bps"][0] == pytest.approx(149 * subframe_bits / 0.2, rel=0.01)


@pytest.mark.parametrize("name", ["canyon", "munich"])
def test_street_link_comes_near_the_ideal_rate_with_only_the_table_set(name, request):
    table = "drives/canyon.csv" if name == "canyon" else request.getfixturevalue("shared") / "drives" / f"{name}.csv"
    flowgraph, shares = Flowgraph.load("street_link", {"channel*.table": str(table)}), []
    # On munich one first search in ten or twenty ends on false peaks, and twelve subframes do not make up for it.
    for seed in range(1 if name == "canyon" else 3):
        metrics = flowgraph.run(12, seed=seed, in_process=True)["metrics"]
        shares.append(np.divide(metrics["rate_bps_per_hz"], metrics["ideal_rate_bps_per_hz"]))
    assert np.median(shares, axis=0).min() > 0.85
    assert np.max(shares) < 1


def test_a_setting_that_reaches_one_vehicle_says_so_and_a_star_reaches_both():
    with pytest.warns(InputWarning, match=r"channel.snr_db leaves channel_near unchanged.*'channel\*.snr_db'"):
        Flowgraph.load("link", {"channel.snr_db": 0}).check()
    with warnings.catch_warnings(action="error", category=InputWarning):
        starred, named = (
            Flowgraph.load("link", dict.fromkeys(keys, -30) | {"source.subcarriers": 40}).run(4, in_process=True)
            for keys in (["channel*.snr_db"], ["channel.snr_db", "channel_near.snr_db"])
        )
    assert starred["metrics"] == named["metrics"]
    assert min(starred["metrics"]["ber"]) > 0.01


@pytest.mark.filterwarnings("error::risflow.InputWarning")
@pytest.mark.parametrize("name", sorted(set(shipped_flowgraphs()) - {"gnuradio", "replay"}))
def test_no_shipped_flowgraph_warns(name, capsys):
    assert Flowgraph.load(name).run(4, in_process=True)["subframes_out"] > 0
    assert "warning" not in capsys.readouterr().err


def test_the_loop_gives_one_result_however_it_is_scheduled_even_with_a_long_delay_and_loss():
    settings = {"source.subcarriers": 40, "source.training_share": 0.5, "source.data_power_db": -35}
    settings |= {"controller.delay_subframes": 60, "channel.burst_samples": 8000, "channel.burst_loss": 0.02}
    streamed, in_process = (
        Flowgraph.load("link", settings).run(70, quiet=True, in_process=choice)["metrics"] for choice in (False, True)
    )
    assert streamed == in_process
    assert streamed["bits_per_user"] == 5 * 2 * 8 * 8 * 7 * 8
    assert min(streamed["ber"]) > 0


def test_the_flowgraph_built_in_python():
    metrics = runpy.run_path(str(FLOWGRAPHS / "custom.py"))["build"]().run(60, seed=1, quiet=True)["metrics"]
    assert metrics["paths_seen"] > 4
    assert 1 < metrics["mean_life_subframes"] < 60
