"""The physical link, with perfect and with imperfect hardware."""

import argparse

import numpy as np
from common import Rows

import risflow as rf
from risflow.model.metrics import to_db
from scores.trials import AT_SURVEY, GROSS_DB, SURVEY, Case, Trial, cold, count_of, median_db, share

RING = Case({"physical": 1}, AT_SURVEY, SURVEY)
CELLS = {"cell_phase_error_rad": 0.1745, "cell_gain_error": 0.09}


def like_ring(**changes: dict[str, object]) -> Case:
    return RING._replace(**{name: getattr(RING, name) | change for name, change in changes.items()})


def physical(options: argparse.Namespace) -> Rows:
    front = {"ris_aoa_elevation_rad": 0.1, "ris_aod_range_rad": (-np.pi, 0)}
    panel = like_ring(
        link={"ris_positions_wavelengths": rf.panel_positions(16, 16), "ris_bits": 1},
        scenario=front | {"ris_elevation_range_rad": (-0.45, 0.1)},
        settings=front | {"max_elevation_rad": 0.6},
    )
    offset = like_ring(scenario={"carrier_offset_hz": 8000.0}, settings={"doppler_range_hz": (-12000, 12000)})
    wide = like_ring(link={"pilot_stride": 8}, scenario={"delay_range_s": (20e-9, 240e-9)})
    yield "Case", "SNR (dB)", "Bound (dB)", "NMSE (dB)", "Gross failures", "`ok`", "±1.96 σ covers"
    for name, snr_db, case in (
        ("Ring", 0, RING),
        ("Ring", 20, RING),
        ("Ring, no survey", 20, Case({"physical": 1})),
        ("Ring, carrier 8 kHz off", 20, offset),
        ("Ring, a pilot on every 8th subcarrier", 20, wide),
        ("Panel, 16 × 16, one bit", 0, panel),
        ("Panel, 16 × 16, one bit", 20, panel),
        *(
            (f"Ring, `{each}`, told the count", 20, like_ring(settings={"method": each, "paths": 4}))
            for each in ("4dstdce", "dlr4dtd")
        ),
    ):
        trials, surveyed = list(cold(options.trials, snr_db, case)), "ris_aoa_rad" in case.settings
        known = {"elevation": case is panel, "surveyed_ris_aoa": surveyed, "surveyed_bs_distance": surveyed}
        found, bounds = np.array([(t.nmse_db(True), t.bound_db(True, **known)) for t in trials]).T
        covered = "" if "method" in case.settings else share(inside for t in trials for inside in t.covered())
        ok = share(t.record.status == "ok" for t in trials)
        yield name, snr_db, median_db(bounds), median_db(found), count_of(found > bounds + GROSS_DB), ok, covered


def echoes(options: argparse.Namespace) -> Rows:
    yield "Paths from the BS", "NMSE (dB)", "Below −30 dB", "Right count of BS paths", "`ok` but above −15 dB"
    for count in (1, 2):
        trials = list(
            cold(options.trials, 20, like_ring(scenario={"bs_echoes": count - 1}, settings={"max_bs_paths": 3}))
        )
        found, ok = np.array([t.nmse_db(True) for t in trials]), np.array([t.record.status == "ok" for t in trials])
        right = share(len(t.record.bs_paths) == count for t in trials)
        yield count, median_db(found), share(found < -30), right, count_of(found[ok] > -15)


def with_a_free_phase_a_slot_db(trial: Trial) -> float:
    """Over a part of the channel, which is enough for a median."""
    pilots, slots = trial.link.pilot_subcarriers[4::12], range(1, trial.link.slots + 1)
    true, found = (
        np.array([np.ravel([rf.cascade_channel(trial.link, paths, k, m)[::37] for k in pilots]) for m in slots])
        for paths in (trial.paths, trial.record.to_paths())
    )
    turns = np.exp(1j * np.angle(np.sum(found.conj() * true, axis=1, keepdims=True)))
    return to_db(float(np.sum(np.abs(true - found * turns) ** 2) / np.sum(np.abs(true) ** 2)))


def hardware(options: argparse.Namespace) -> Rows:
    yield (
        *("Impairment", "NMSE (dB)", "`unexplained_db`", "4 paths", "3 to 5", "3 to 8", "`ok`"),
        *("`ok` but above −12 dB", "±1.96 σ covers `ris_aod_rad`", "Time against none"),
    )
    clean_s = 0.0
    for name, impairments in (
        ("None", {}),
        ("Phase noise", {"phase_noise_db": 0}),
        ("One pilot jammed, 20 dB up", {"jammer_db": 20, "jammed_pilot": 14}),
        ("A direct path, 10 dB up", {"direct_db": 10}),
        ("Cells 10° and 9% off", CELLS),
        ("Those, and antennas 5° off", CELLS | {"antenna_phase_error_rad": 0.0873}),
        ("60 diffuse rays, 10 dB down", {"diffuse_db": -10}),
    ):
        case = like_ring(settings={"direct_paths": "direct_db" in impairments}, impairments=impairments)
        trials = list(cold(options.trials // 2, 20, case))
        found = np.array([with_a_free_phase_a_slot_db(t) if name == "Phase noise" else t.nmse_db(True) for t in trials])
        counts, ok = np.array([(len(t.record.paths), t.record.status == "ok") for t in trials]).T
        left_db, time_s = [t.record.unexplained_db for t in trials], np.median([t.record.compute_s for t in trials])
        clean_s = clean_s or time_s
        yield (
            *(
                name,
                median_db(found),
                "`null`" if left_db.count(None) > len(trials) / 2 else median_db(filter(None, left_db)),
            ),
            *(share((low <= counts) & (counts <= high)) for low, high in ((4, 4), (3, 5), (3, 8))),
            *(share(ok), count_of(found[ok > 0] > -12)),
            *(share(inside for t in trials for inside in t.covered(["ris_aod_rad"])), f"{time_s / clean_s:.1f}×"),
        )


def effort(options: argparse.Namespace) -> Rows:
    yield "Input", "Median time against a clean subframe", "Longest"
    estimator, clean_s = rf.make_estimator(**SURVEY), 0.0
    estimator.warm_up()
    for name, scenario, spoil in (
        ("Clean", {}, lambda y, rng: y),
        ("Noise", {}, lambda y, rng: rng.standard_normal((*y.shape, 2)) @ [1, 1j]),
        ("Patterns shuffled", {}, lambda y, rng: rng.permutation(y, axis=1)),
        ("Pilots shuffled", {}, lambda y, rng: rng.permutation(y, axis=2)),
        ("40 paths", {"paths": 40}, lambda y, rng: y),
        ("16 paths in one bin", {"paths": 16, "delay_range_s": (3e-7, 3.1e-7), "speed_kmh": 0}, lambda y, rng: y),
        ("A stream of zeros", {}, lambda y, rng: y * (np.arange(len(y)) % 4 > 0)[:, None, None, None]),
        ("5% of the samples masked", {}, lambda y, rng: np.ma.masked_array(y, rng.random(y.shape) < 0.05)),
    ):
        times_s = []
        for rng in map(np.random.default_rng, range(options.trials // 5)):
            link = rf.LinkSettings(physical=1).draw(rng)
            y = spoil(rf.simulate(link, rf.Scenario(**AT_SURVEY, **scenario).draw(link, rng), 20, rng), rng)
            times_s.append(estimator.estimate(y, link).compute_s)
        clean_s = clean_s or np.median(times_s)
        yield name, f"{np.median(times_s) / clean_s:.1f}×", f"{max(times_s) / clean_s:.1f}×"
