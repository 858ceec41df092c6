"""One graph, several launchers: on loopback, and in two network namespaces joined by veth."""

import contextlib
import json
import os
import shutil
import signal
import subprocess

import pytest

from launching import PORTS_A_HOST, TOY_GRAPH, Launch, free_ports
from risflow import Flowgraph, InputError
from risflow.runtime.transport.keys import write_key_pair


def write_graph(folder, addresses=None, keys=False):
    """The estimator is on `far`, and all else on `near`."""
    first = free_ports()
    addresses = addresses or [f"127.0.0.1:{first}", f"127.0.0.1:{first + PORTS_A_HOST}"]
    text = TOY_GRAPH.replace('Guess"', 'Guess"\nhost = "far"').replace('Count"', 'Count"\nsize = 20000')
    for name, address in zip(("near", "far"), addresses, strict=True):
        text += f'[hosts.{name}]\naddress = "tcp://{address}"\n' + f'key = "{name}.key"\n' * keys
        if keys:
            write_key_pair(folder / name)
    (folder / "g.toml").write_text(text)
    return folder / "g.toml"


def launch(folder, host, *arguments, **options):
    return Launch(folder, "run", "g.toml", "--host", host, "--summary", f"{host}.json", *arguments, **options)


def subframes_in(path):
    return [json.loads(line)["subframe"] for line in path.read_text().splitlines()]


@pytest.mark.parametrize("first", ["near", "far"])
def test_hosts_start_in_any_order_and_a_far_replica_is_restarted(tmp_path, first):
    write_graph(tmp_path, keys=True)
    second = {"near": "far", "far": "near"}[first]
    faults = ["replicas=2", "fault=die", "at=[30]", "once=notes"]
    common = [word for fault in faults for word in ("--set", f"estimator.{fault}")]
    with launch(tmp_path, first, *common, "--key", f"{first}.key_secret", "--subframes", 60) as one:
        one.wait_for(f"waiting for host {second}")
        with launch(tmp_path, second, *common, "--key", f"{second}.key_secret", "--out", "o.jsonl") as two:
            assert (one.finish(), two.finish()) == (0, 0), one.errors + two.errors
    assert subframes_in(tmp_path / "o.jsonl") == list(range(60))
    for host in ("near", "far"):
        summary = json.loads((tmp_path / f"{host}.json").read_text())
        assert (summary["subframes_in"], summary["subframes_out"]) == (60, 60)
        assert summary["blocks"]["estimator"]["restarts"] == 1


@pytest.mark.parametrize(
    ("victim", "number", "status", "text"),
    [
        ("launcher", signal.SIGKILL, 1, "host near at tcp://127.0.0.1"),
        ("middle", signal.SIGKILL, 1, "host near: block 'middle'"),
        ("launcher", signal.SIGINT, 0, "0 dropped"),
    ],
)
def test_what_ends_one_host_ends_the_other(tmp_path, victim, number, status, text):
    write_graph(tmp_path)
    paced = "--set", "source.period_s=0.01"
    with launch(tmp_path, "near", *paced) as near, launch(tmp_path, "far", *paced) as far:
        pids = near.running() | far.running() | {"launcher": near.process.pid}
        os.kill(pids[victim], number)
        assert far.finish() == status
        assert text in far.errors
        near.finish()
        assert not near.survivors() + far.survivors()


def test_hosts_that_were_told_different_things_refuse(tmp_path):
    write_graph(tmp_path)
    with launch(tmp_path, "near", "--seed", 1) as near, launch(tmp_path, "far") as far:
        assert (near.finish(), far.finish()) == (2, 2)
        assert "host far runs something else" in near.errors


def test_a_host_with_an_unlisted_key_is_not_let_in(tmp_path):
    text = write_graph(tmp_path, keys=True).read_text()
    (other := tmp_path / "other").mkdir()
    write_key_pair(other / "far")
    shutil.copy(tmp_path / "near.key", other)
    (other / "g.toml").write_text(text)
    with launch(tmp_path, "near", "--key", "near.key_secret") as near, launch(other, "far", "--key", "far.key_secret"):
        with launch(other, "far", "--key", "../near.key_secret") as mistaken:
            assert mistaken.finish() == 2
            assert "give --key the secret half of far.key" in mistaken.errors
        near.wait_for("waiting for host far")
        near.process.send_signal(signal.SIGINT)
        near.finish()
        assert "running" not in near.errors


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({}, "say which one this is with --host"),
        ({"host": "naer"}, "did you mean 'near'"),
        ({"host": "near"}, "--insecure"),
    ],
)
def test_a_graph_beyond_loopback_needs_a_host_and_keys(tmp_path, options, text):
    with pytest.raises(InputError, match=text):  # refused before anything is bound or sent
        Flowgraph.load(write_graph(tmp_path, ["192.0.2.1:5600", "192.0.2.2:5600"])).run(1, **options)


@pytest.fixture
def namespaces():
    """Two namespaces with no route to anything but each other."""
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    names = [f"risflow-{os.getpid()}-{side}" for side in "ab"]

    def ip(*words):
        done = subprocess.run(["ip", *words], capture_output=True, text=True)
        if done.returncode:
            pytest.skip(f"network namespaces are not available here: {done.stderr.strip()}")

    with contextlib.ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("link", "add", "wire", "netns", names[0], "type", "veth", "peer", "name", "wire", "netns", names[1])
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "wire")
            ip("-n", name, "link", "set", "wire", "up")
        yield [("ip", "netns", "exec", name) for name in names]


def test_across_two_namespaces_until_the_cable_is_pulled(tmp_path, namespaces):
    write_graph(tmp_path, ["192.0.2.1:5600", "192.0.2.2:5600"], keys=True)
    here, there = namespaces

    @contextlib.contextmanager
    def both(*arguments):
        with (
            launch(tmp_path, "far", "--key", "far.key_secret", *arguments, prefix=there) as far,
            launch(tmp_path, "near", "--key", "near.key_secret", "--out", "o.jsonl", *arguments, prefix=here) as near,
        ):
            yield near, far

    with both("--subframes", 100) as (near, far):
        assert (near.finish(), far.finish()) == (0, 0), near.errors + far.errors
    assert subframes_in(tmp_path / "o.jsonl") == list(range(100))
    with both("--set", "source.period_s=0.01") as (near, far):
        near.running()
        far.running()
        subprocess.run([*here, "ip", "link", "set", "wire", "down"], check=True)
        assert (near.finish(), far.finish()) == (1, 1)
        assert "host far at tcp://192.0.2.2:5600 has been silent" in near.errors
