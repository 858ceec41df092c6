"""Channels that were traced or measured elsewhere."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import Rows

import risflow as rf
from risflow.simulation.drive import BothLegs, Drive
from scores.trials import SURVEY, Case, Trial, count_of, median_db, share, streamed

WRONG_DB, GOOD_DB = -15, -30


class Table(NamedTuple):
    """A path table, and the settings that hold its paths."""

    file: str
    max_elevation_rad: float
    min_distance_m: float = 5.0
    bs_file: str | None = None

    def case(self, physical: int, patterns: int, **settings: object) -> Case:
        link = {"physical": physical, "half_slots": patterns, "symbols": 56 // patterns}
        ranges = {"max_elevation_rad": self.max_elevation_rad, "min_distance_m": self.min_distance_m}
        return Case(link, settings=SURVEY | ranges | {"ris_aod_range_rad": (-np.pi, np.pi)} | settings)


TABLES = {
    **{name: Table(f"drives/{name}.csv", 0.35) for name in ("canyon", "etoile", "munich")},
    "city": Table("public/city/drive.csv", 0.75),
    "factory": Table("public/factory/ris_user.csv", 1.2),
    "L-Room": Table("public/nist/L-Room.csv", 1.35, 2.5),
    "ParkingLot": Table("public/nist/ParkingLot.csv", 0.7),
    "CDL-A": Table("public/cdl/CDL-A.csv", 1.55),
    "CDL-D": Table("public/cdl/CDL-D.csv", 0.4),
    "factory, both legs": Table("public/factory/ris_user.csv", 1.2, bs_file="public/factory/bs_ris.csv"),
}


def one_at_a_time(table: Table, case: Case, count: int, data: Path, each_link: int = 4) -> Iterator[Trial]:
    """Subframes spread evenly over the table, so many on each link set-up."""
    paths_table, rng, estimator = rf.read_path_table(data / table.file), np.random.default_rng(0), None
    for number in range(count):
        if number % each_link == 0:
            link = rf.LinkSettings(slot_period_s=125e-6, **case.link).draw(rng)
            motion = drive = Drive(paths_table, link)
            if table.bs_file:
                motion = BothLegs(drive, rf.read_path_table(data / table.bs_file), link, heading_rad=np.pi / 2)
        paths = motion.paths(number * drive.subframes // count)
        survey = {"ris_aoa_rad": paths.ris_aoa_rad, "ris_aoa_elevation_rad": paths.ris_aoa_elevation_rad}
        survey |= {"bs_distance_m": 1 / paths.bs_curvature_per_m} if table.bs_file else {}
        if link.symbols == 2:  # too few to tell the angle at the BS from its false peaks
            survey["bs_aod_range_rad"] = paths.bs_aod_rad - 0.05, paths.bs_aod_rad + 0.05
        estimator = estimator or rf.make_estimator(**case.settings | survey)
        yield Trial(link, paths, 20, estimator.estimate(rf.simulate(link, paths, 20, rng), link))


_COLUMNS = "Frame", "NMSE (dB)", "`ok`", "Wrong, of the `ok`", "`ok`, of the good"


def _scored(trials: list[Trial]) -> tuple[str, ...]:
    found, ok = np.array([t.nmse_db(True) for t in trials]), np.array([t.record.status == "ok" for t in trials])
    link = trials[0].link
    frame = f"{link.half_slots} × {link.symbols}"
    return frame, median_db(found), share(ok), count_of(found[ok] > WRONG_DB), count_of(ok[found < GOOD_DB])


def streets(options: argparse.Namespace) -> Rows:
    yield "Drive", "Model", "Mode", *_COLUMNS, "Ids of the direct path"
    for name in ("canyon", "etoile", "munich"):
        table = rf.read_path_table(options.data / TABLES[name].file)
        for physical, patterns in ((0, 8), (1, 8), (1, 28)):
            case, model = TABLES[name].case(physical, patterns), ("paper's", "physical")[physical]
            single = list(one_at_a_time(TABLES[name], case, options.trials // 2, options.data))
            yield name, model, "one subframe", *_scored(single), ""
            if patterns == 8:
                tracked = streamed(0, lambda link, table=table: Drive(table, link), 20, range(2 * options.trials), case)
                ids = {
                    p.id for t in tracked if t.record.status == "ok" for row, p in t.pairs() if t.paths.ids[row] == 0
                }
                yield name, model, "tracked", *_scored(tracked), len(ids)


def rich(options: argparse.Namespace) -> Rows:
    yield "Table", *_COLUMNS, "NMSE with `paths = 1` (dB)"
    for name, table in list(TABLES.items())[3:]:
        count = options.trials // (5 if name in ("city", "factory") else 16)
        for patterns in (8, 28):
            more = {"max_bs_paths": 3} if table.bs_file else {}
            trials = list(one_at_a_time(table, table.case(1, patterns, **more), count, options.data))
            alone = one_at_a_time(table, table.case(1, patterns, paths=1), count, options.data)
            yield name, *_scored(trials), median_db(t.nmse_db(True) for t in alone)


def rich_tracked(options: argparse.Namespace) -> Rows:
    yield "Table", "Patterns and beams", *_COLUMNS
    for name, patterns, redraw in (
        ("city", 8, False),
        ("city", 8, True),
        ("city", 28, False),
        ("L-Room", 8, False),
        ("L-Room", 28, False),
    ):
        table, case = rf.read_path_table(options.data / TABLES[name].file), TABLES[name].case(1, patterns)
        trials = streamed(0, lambda link, table=table: Drive(table, link), 20, range(options.trials), case, redraw)
        yield name, "new in each subframe" if redraw else "fixed", *_scored(trials)


def wifi(options: argparse.Namespace) -> Rows:
    yield "Method", "Median error", "Within 5°", "±1.96 σ covers"
    errors_deg: dict[str, list[float]] = {"A beam scan": [], "`ml`, `auto`": [], "`ml`, `paths = 1`": []}
    covered: dict[str, list[bool]] = {name: [] for name in errors_deg}
    grid_rad = np.linspace(-np.pi, np.pi, 7200)
    for file in sorted((options.data / "public/wifi-circle").glob("*.npz")):
        link, data = rf.open_capture(file).link, np.load(file)
        x, y = link.ris_array.positions.T[:2]
        scan = np.exp(-2j * np.pi * (np.outer(np.cos(grid_rad) + 1, x) + np.outer(np.sin(grid_rad), y)))
        found = [(grid_rad[np.abs(scan @ link.ris_patterns.conj() @ data["Y"].ravel()).argmax()], 0.0)]
        for paths in ("auto", 1):
            estimator = rf.make_estimator(ris_aoa_rad=0, ris_aod_range_rad=(-np.pi, np.pi), paths=paths)
            listed = estimator.estimate(data["Y"], link).paths
            found.append((listed[0].ris_aod_rad, listed[0].std.ris_aod_rad) if listed else (np.nan, 0.0))
        for name, (angle_rad, std_rad) in zip(errors_deg, found, strict=True):
            error_rad = np.nan_to_num(abs(np.angle(np.exp(1j * (angle_rad - data["true_ris_aod_rad"])))), nan=np.pi)
            errors_deg[name].append(np.degrees(error_rad))
            covered[name] += [error_rad < 1.96 * std_rad] * (name != "A beam scan")
    for name, errors in errors_deg.items():
        yield (
            name,
            f"{np.median(errors):.1f}°",
            count_of(np.less(errors, 5)),
            count_of(covered[name]) if covered[name] else "",
        )
