"""Raw samples through a receiver's filter, skew and gain control, against the same samples without them."""

import argparse
import sys
from pathlib import Path

import numpy as np
from common import Rows

from scores.trials import count_of, median_db

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "jigs"))

import ofdm_jig as jig

NEAR_DB = 6


def faults(x: np.ndarray, step_at: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Of samples (time, channels). The filter is a four-stage CIC, and some channels are late but not all."""
    f, spectrum = np.fft.fftfreq(len(x))[:, None], np.fft.fft(x, axis=0)
    late = rng.permutation([0, 1, *rng.integers(2, size=x.shape[1] - 2)])
    droop, skew = np.sinc(f) ** 4, np.exp(-1j * np.pi * f * late)
    step = 10 ** (rng.choice([-3, 3]) / 20 * (np.arange(len(x))[:, None] >= step_at))
    return {
        "None": x,
        "Droop of 3.5 dB": np.fft.ifft(spectrum * droop, axis=0),
        "Skew of half a sample": np.fft.ifft(spectrum * skew, axis=0),
        "Gain step of 3 dB": x * step,
        "All three": np.fft.ifft(spectrum * droop * skew, axis=0) * step,
    }


def receiver(options: argparse.Namespace) -> Rows:
    """The first subframe of each recording, in which the step lies."""
    yield "Fault", "SNR (dB)", "Four paths of four", "`ok`", "NMSE (dB)", f"Within {NEAR_DB} dB of none"
    for snr_db in (5, 20):
        scores: dict[str, list[tuple[bool, bool, float]]] = {}
        for seed in range(options.first_seed, options.first_seed + max(options.trials // 5, 1)):
            rng = np.random.default_rng(seed)
            radio = jig.RADIO | {"reference_ppm": rng.uniform(-1.5, 1.5), "start_sample": jig.SUBFRAME_SAMPLES - 2000}
            sender = jig.Transmitter({"data": True}, {"snr_db": snr_db}, radio, seed=seed)
            for name, x in faults(sender.received(3), 2000 + int(rng.integers(jig.SUBFRAME_SAMPLES)), rng).items():
                tensors = jig.Receiver(sender.stream, survey=jig.SURVEY).tensors(sender.pieces(x.astype(np.complex64)))
                score = False, False, 0.0
                for record in jig.estimates(tensors[:1]):
                    score = len(record.paths) == 4, record.status == "ok", sender.score_db(record)
                scores.setdefault(name, []).append(score)
        clean_db = np.array(scores["None"])[:, 2]
        for name, each in scores.items():
            four, ok, found_db = np.array(each).T
            near = count_of(found_db < clean_db + NEAR_DB)
            yield name, snr_db, count_of(four > 0), count_of(ok > 0), median_db(found_db), near
