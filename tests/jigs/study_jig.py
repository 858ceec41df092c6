"""A small study, and estimators of a user's own that misbehave on cue."""

import csv
from pathlib import Path

STUDY = """
trials = 4
methods = ["4dstdce", "mine:Moody", "crb"]
figures = []

[link]
ris_cells = 32
ris_radius_wavelengths = 2
pilots = 8
subcarriers = 32

[scenario]
paths = 2

[vary]
snr_db = [0, 20]
"""

MODULE = '''
import os
import socket

import risflow


class Moody(risflow.Estimator):
    """4DSTDCE that raises on some tensors. It asks the test at MOODY_PORT for leave to go on."""

    def fit(self, y, link):
        if port := os.environ.get("MOODY_PORT"):
            with socket.create_connection(("127.0.0.1", int(port))) as gate:
                gate.sendall(f"{os.getpid():<16}".encode())
                gate.recv(1)
        if link.precoder[0, 0].real > 0:
            raise ValueError("=not today")
        found = risflow.make_estimator("4dstdce", paths=self.settings.paths).estimate(y, link)
        y[:] = 0
        return found.to_paths().take(range(self.settings.options.get("keep", 2)))


class Crash(risflow.Estimator):
    def fit(self, y, link):
        os._exit(3)
'''


def write_study(folder, text=STUDY):
    Path(folder, "mine.py").write_text(MODULE)
    Path(folder, "small.toml").write_text(text)
    return Path(folder, "small.toml")


def read_rows(path, **wanted):
    with open(path, newline="", encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def numbers(folder):
    """All that a sweep wrote, timings aside."""
    trials = [row | {"compute_s": None} for row in read_rows(Path(folder, "trials.csv"))]
    return Path(folder, "results.csv").read_text(), trials
