#!/usr/bin/env python3
"""What a cell of many vehicles needs in cores and bandwidth, from the measured cost of one vehicle's stream.

`realtime` runs as two hosts on loopback: source and channel stand for the radio, and the other host receives the
samples and estimates. The table gives that host's CPU time, without the sink, which only scores against the truth.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from risflow import LinkSettings
from risflow.runtime.graph.spec import shipped_flowgraphs
from risflow.runtime.transport.keys import write_key_pair

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "jigs"))

from launching import PORTS_A_HOST, free_ports

RECEIVING = ("assembler", "buffer", "estimator")
SUBFRAMES_PER_S = 1000
HOSTS = ("radio", "compute")


def measure(folder: Path, subframes: int, hosts: bool, keys: bool) -> dict[str, float]:
    """CPU seconds a subframe of each receiving block."""
    text, first = shipped_flowgraphs()["realtime"].read_text(), free_ports()
    command = [sys.executable, "-m", "risflow", "run", "g.toml", "-q", f"--subframes={subframes}"]
    command += ["--set=sink.type=metrics"]
    shares: list[list[str]] = [["--summary=s.json"]]
    if hosts:
        for index, name in enumerate(HOSTS):
            text += f'\n[hosts.{name}]\naddress = "tcp://127.0.0.1:{first + index * PORTS_A_HOST}"\n'
            text += f'key = "{name}.key"\n' if keys else ""
        command += [f"--set={block}.host=compute" for block in (*RECEIVING, "sink")]
        shares = [[f"--host={name}"] + [f"--key={name}.key_secret"] * keys for name in HOSTS]
        shares[-1].append("--summary=s.json")
    (folder / "g.toml").write_text(text)
    runs = [subprocess.Popen(command + share, cwd=folder) for share in shares]
    try:
        if any(run.wait() for run in reversed(runs)):
            sys.exit("cell: the flowgraph failed")
    finally:
        for run in runs:
            run.kill()
    blocks = json.loads((folder / "s.json").read_text())["blocks"]
    return {name: blocks[name]["cpu_s"] / subframes for name in RECEIVING}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vehicles", type=int, default=64)
    parser.add_argument("--subframes", type=int, default=3000)
    options = parser.parse_args()
    link = LinkSettings()
    size = 8 * link.streams * link.symbols * link.half_slots * link.pilots * link.slots
    rate = options.vehicles * SUBFRAMES_PER_S
    gigabits = rate * size * 8e-9
    print(f"{options.vehicles} vehicles at {SUBFRAMES_PER_S} subframes/s of {size} bytes: {gigabits:.0f} Gbit/s\n")
    print("| Samples arrive by | " + " | ".join(f"{name}, ms" for name in RECEIVING) + " | Cores |")
    print("| --- " * (len(RECEIVING) + 2) + "|")
    with tempfile.TemporaryDirectory() as name:
        for host in HOSTS:
            write_key_pair(Path(name, host))
        for way, hosts, keys in (("shared memory", False, False), ("TCP", True, False), ("TCP with CURVE", True, True)):
            costs = measure(Path(name), options.subframes, hosts, keys).values()
            cells = " | ".join(f"{cost * 1e3:.2f}" for cost in costs)
            print(f"| {way} | {cells} | {math.ceil(sum(costs) * rate)} |", flush=True)


if __name__ == "__main__":
    main()
