"""Drawing subframes, estimating them, and scoring the records against the truth."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

import risflow as rf
from risflow.model.metrics import match_paths, to_db
from risflow.simulation.motion import Motion

GROSS_DB = 15
NR_LINK = rf.LinkSettings(slot_period_s=125e-6)
SURVEY = {"ris_aoa_rad": -2.2, "bs_distance_m": 30}
AT_SURVEY = {"ris_aoa_range_rad": (-2.2, -2.2)}


class Case(NamedTuple):
    """Keyword arguments of `LinkSettings`, `Scenario`, `make_estimator` and `Impairments`."""

    link: dict[str, Any] = {}  # noqa: RUF012
    scenario: dict[str, Any] = {}  # noqa: RUF012
    settings: dict[str, Any] = {}  # noqa: RUF012
    impairments: dict[str, Any] = {}  # noqa: RUF012


class Trial(NamedTuple):
    link: rf.LinkSetup
    paths: rf.Paths
    snr_db: float
    record: rf.Estimate

    @property
    def noise_variance(self) -> float:
        return rf.noise_variance_at(self.link, self.paths, self.snr_db)

    def nmse_db(self, pilot_band: bool = False) -> float:
        return to_db(rf.cascade_nmse(self.link, self.paths, self.record.to_paths(), pilot_band=pilot_band))

    def bound_db(self, pilot_band: bool = False, **known: bool) -> float:
        bound = rf.cramer_rao_bound(self.link, self.paths, self.noise_variance, **known)
        return to_db(float(np.median(bound.nmse(np.random.default_rng(0), 11, pilot_band=pilot_band))))

    def pairs(self) -> list[tuple[int, rf.PathEstimate]]:
        rows, columns = match_paths(self.link, self.paths, self.record.to_paths())
        return [(row, self.record.paths[column]) for row, column in zip(rows, columns, strict=True)]

    def covered(self, names: Iterable[str] = ("ms_aoa_rad", "ris_aod_rad", "delay_s", "doppler_hz")) -> list[bool]:
        """Whether ±1.96 σ holds the truth, for these unknowns of each path."""
        errors = [(getattr(self.paths, n)[row], n, path) for row, path in self.pairs() for n in names]
        return [abs(getattr(path, name) - true) < 1.96 * (getattr(path.std, name) or 0) for true, name, path in errors]


def cold(trials: int, snr_db: float, case: Case) -> Iterator[Trial]:
    """Set-up and paths drawn anew in each trial."""
    estimator = rf.make_estimator(**case.settings)
    estimator.warm_up()
    for seed in range(trials):
        link = rf.LinkSettings(**case.link).draw(rng := np.random.default_rng(seed))
        paths = rf.Scenario(**case.scenario).draw(link, rng)
        if case.impairments:
            y = rf.Impairments(hardware_seed=seed, **case.impairments).simulate(link, paths, snr_db, rng)
        else:
            y = rf.simulate(link, paths, snr_db, rng)
        yield Trial(link, paths, snr_db, estimator.estimate(y, link))


def streamed(
    seed: int,
    motion_of: Callable[[rf.LinkSetup], Motion],
    snr_db: float,
    subframes: Iterable[int],
    case: Case,
    redraw: bool = False,
) -> list[Trial]:
    """One tracked stream."""
    rng, estimator, trials = np.random.default_rng(seed), rf.make_estimator(track=True, **case.settings), []
    settings = rf.LinkSettings(slot_period_s=NR_LINK.slot_period_s, **case.link)
    motion = motion_of(link := settings.draw(rng))
    for subframe in subframes:
        link, paths = settings.draw(rng) if redraw else link, motion.paths(subframe)
        record = estimator.estimate(rf.simulate(link, paths, snr_db, rng), link, subframe=subframe)
        trials.append(Trial(link, paths, snr_db, record))
    return trials


def median_db(values: Iterable[float]) -> str:
    return f"{np.median(list(values)):.1f}".replace("-", "−")


def share(values: Iterable[bool]) -> str:
    return f"{np.mean(list(values)):.1%}"


def count_of(values: Iterable[bool]) -> str:
    listed = list(values)
    return f"{sum(listed)} of {len(listed)}"
