"""The paper's trial: one link set-up, its paths and one noisy subframe; the errors of each method, and the bound."""

import functools
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError, hushed, warn
from risflow.estimation.base import Estimator, gives_channel
from risflow.estimation.baselines.lmmse import Lmmse
from risflow.estimation.methods import BASELINES
from risflow.inputs.parameters import Parameters
from risflow.model.channel import Channel
from risflow.model.crb import cramer_rao_bound
from risflow.model.frame import Layout
from risflow.model.link import Effects, LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.metrics import cascade_nmse, parameter_errors
from risflow.model.paths import Paths
from risflow.model.signal import noise_tensor, noise_variance_at, noise_variance_of, pilot_tensor, with_noise
from risflow.simulation.impairments import Impairments, air_for
from risflow.simulation.scenario import Scenario
from risflow.studies.told import genie_paths, scenario_covariances
from risflow.studies.trial import Measure, Point, Trial

GROSS_RATIO = 10**1.5  # of a trial's NMSE to its own bound
WRONG_NMSE = 10**-1.5  # a gross failure where the bound does not apply
_BOUND_DRAWS = 25

# A path that was not found is charged about the error of a guess.
_PARAMETERS = {
    "bs_aod_rad": ("mse_bs_aod_rad2", Measure("MSE, departure at the BS (rad²)", 1.0)),
    "ms_aoa_rad": ("mse_ms_aoa_rad2", Measure("MSE, arrival at the vehicle (rad²)", 1.0)),
    "ris_aoa_rad": ("mse_ris_aoa_rad2", Measure("MSE, arrival at the RIS (rad²)", 1.0)),
    "ris_aod_rad": ("mse_ris_aod_rad2", Measure("MSE, departure at the RIS (rad²)", 1.0)),
    "delay_s": ("mse_delay_s2", Measure("MSE, delay (s²)", 1e-12)),
    "doppler_hz": ("mse_doppler_hz2", Measure("MSE, Doppler (Hz²)", 4e6)),
    "gain": ("mse_gain", Measure("MSE, cascade gain", 1.0)),
}


class Accuracy(Trial):
    """The MSE of the seven kinds of parameter, and the cascade NMSE. `crb` knows nothing of impulses and
    impairments."""

    class Options(Parameters, frozen=True, kw_only=True):
        impulse_share: Annotated[
            float, Meta(ge=0, le=1, description="Share of the resource elements that interference hits")
        ] = 0.0
        impulse_db: Annotated[float, Meta(ge=-100, le=100, description="Power of a hit over the noise's")] = 30.0
        pilot_band: Annotated[bool, Meta(description="Measure the NMSE on the pilots, not on all subcarriers")] = False
        effect: Annotated[
            Literal["none", "running_doppler", "spherical_waves", "band", "all"],
            Meta(description="Which of a physical link's effects are simulated"),
        ] = "all"
        tell_baselines: Annotated[
            bool, Meta(description="ls, lmmse and omp are told the noise, and lmmse the scenario's covariances")
        ] = True
        lmmse_covariances: Annotated[
            Literal["cells", "all"], Meta(description="Those that lmmse is told; it learns the others")
        ] = "cells"

    references: ClassVar[tuple[str, ...]] = ("crb", "genie")
    measures: ClassVar = dict(_PARAMETERS.values()) | {"nmse": Measure("Cascade NMSE (dB)", 1.0, decibels=True)}
    figures: ClassVar = {"nmse": ("nmse",), "parameters": tuple(measures)}

    @classmethod
    def check(cls, point: Point) -> None:
        if not point.scenario.paths:
            raise InputError("scenario.paths: an SNR needs at least one path")
        if point.options.effect != "all" and not point.link.physical:
            raise InputError("options.effect: the paper's model has no effects to choose from; set link.physical = 1")
        if point.options.effect != "all" and point.impairments != Impairments():
            raise InputError("options.effect: impairments come on top of all effects; leave this unset")
        air_for(point.link.draw(np.random.default_rng(0)), Layout(), 0, point.impairments)

    def __init__(self, point: Point, seed: np.random.SeedSequence) -> None:
        super().__init__(point, seed)
        self._draw = point.link, point.scenario, (seed.entropy, seed.spawn_key)
        self.link, self.paths, rng = _channel(*self._draw)
        if point.snapshots:
            self.paths = point.channel.paths(point.snapshots, self.link, self.paths)
        effects = Effects(
            *(bool(self.link.physical) and point.options.effect in (name, "all") for name in Effects._fields)
        )
        signal = pilot_tensor(self.link, self.paths, effects)
        self.noise_variance = noise_variance_of(self.link, signal, point.snr_db)  # per antenna, on perfect hardware
        self._impaired = (impairments := point.impairments) != Impairments()
        if self._impaired:
            hardware = msgspec.structs.replace(
                impairments, hardware_seed=impairments.hardware_seed or int(seed.generate_state(1)[0])
            )
            self.y = hardware.simulate(self.link, self.paths, point.snr_db, rng)
        else:
            self.y = with_noise(self.link, signal, point.snr_db, rng)
        self._effects = effects
        if point.options.impulse_share:
            link = self.link
            variance = noise_variance_at(link, self.paths, point.snr_db - point.options.impulse_db)
            hits = rng.random((link.symbols, 1, *self.y.shape[1:])) < point.options.impulse_share
            self.y += noise_tensor(link, variance, rng) * np.repeat(hits, link.streams, axis=1).reshape(self.y.shape)

    @property
    def scores_whole(self) -> bool:
        """Whether all are scored on the pilots alone, `ml` with its dense part, and none by its paths' parameters."""
        return self.point.scenario.fades

    def answer(self, method: str, estimator: Estimator | None) -> tuple[Paths | Channel, float | None]:
        """What an estimator, or else the genie, makes of this trial; and the time that the former took."""
        if estimator is None:
            return genie_paths(self.link, self.paths, self.y, self.noise_variance, self._effects), None
        if method in BASELINES and self.point.options.tell_baselines:
            self._tell(estimator)
        with hushed():  # a study provokes bad fits on purpose, and the advice on them names other settings
            record = estimator.estimate(self.y.copy(), self.link)
            is_whole = gives_channel(estimator) or (method == "ml" and self.scores_whole and record.status != "invalid")
            return estimator.last_channel() if is_whole else record.to_paths(), record.compute_s

    def _tell(self, baseline: Estimator) -> None:
        if baseline.settings.noise_variance is None:
            baseline.settings = msgspec.structs.replace(baseline.settings, noise_variance=self.noise_variance)
        if isinstance(baseline, Lmmse) and not self.point.snapshots:
            # The covariances do not depend on the training, so points that differ only in that share them.
            link = msgspec.structs.replace(
                self.point.link,
                half_slots=1,
                symbols=1,
                slot_period_s=self.link.slot_period_s * (self.link.slots > 1) or None,
            )
            with hushed():
                known = scenario_covariances(link, self.point.scenario)
            is_all = self.point.options.lmmse_covariances == "all"
            baseline.covariances = known if is_all else (None, None, known[2], None, None)

    def nmse(self, method: str, answer: Paths | Channel) -> float:
        """On the subcarriers that the options name, or on the pilots where the answer is known only there."""
        pilot_band = self.point.options.pilot_band or self.scores_whole or self.link.pilots == self.link.subcarriers
        if isinstance(answer, Channel) and not pilot_band:
            warn(
                f"{method} is scored on the pilots alone, where it knows the channel; "
                "set options.pilot_band = true to score all methods there"
            )
            pilot_band = True
        fitted = self._effects if method == "genie" else self.point.estimator.corrected(self.link).effects
        return cascade_nmse(self.link, self.paths, answer, pilot_band=pilot_band, effects=(self._effects, fitted))

    def measure(self, method: str, estimator: Estimator | None) -> dict[str, Any]:
        settings, pilot_band = self.point.estimator, self.point.options.pilot_band
        known = _Known(
            settings.ris_aoa_rad is not None, settings.bs_distance_m is not None, not settings.max_elevation_rad
        )
        has_bound = not (self.point.snapshots or self.scores_whole)
        bound = _bound(*self._draw, self.point.snr_db, known, pilot_band) if has_bound else {}
        if method == "crb":
            return bound
        answer, compute_s = self.answer(method, estimator)
        result: dict[str, Any] = {"nmse": self.nmse(method, answer)}
        if compute_s is None:
            return result
        is_empty = isinstance(answer, Paths) and not len(answer)
        wrong = WRONG_NMSE if self._impaired or not bound else 0.0
        result["gross"] = is_empty or result["nmse"] > max(GROSS_RATIO * bound.get("nmse.median", 0.0), wrong)
        if isinstance(answer, Paths) and not self.scores_whole:
            result |= self._squared_errors(answer)
        return result | {"compute_s": compute_s}

    def _squared_errors(self, found: Paths) -> dict[str, float]:
        errors, result = parameter_errors(self.link, self.paths, found), {}
        for parameter, (name, measure) in _PARAMETERS.items():
            squares = np.abs(errors[parameter]) ** 2 if len(found) else np.empty(0)
            count = np.size(getattr(self.paths, parameter))
            result[name] = (squares.sum() + (count - len(squares)) * measure.failed) / count
        return result


class _Known(NamedTuple):
    """What the estimators are told, and so the bound too."""

    ris_aoa: bool
    bs_distance: bool
    level: bool


def _channel(settings: LinkSettings, scenario: Scenario, seed: tuple) -> tuple[LinkSetup, Paths, np.random.Generator]:
    rng = np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=seed[1]))
    link = settings.draw(rng)
    return link, scenario.draw(link, rng), rng


@functools.lru_cache(maxsize=8)
def _bound(
    settings: LinkSettings, scenario: Scenario, seed: tuple, snr_db: float, known: _Known, pilot_band: bool
) -> dict[str, float]:
    """The mean and the median of each error of an estimator that sits on the bound."""
    link, paths, rng = _channel(settings, scenario, seed)
    bound = cramer_rao_bound(
        link,
        paths,
        noise_variance_at(link, paths, snr_db),
        elevation=not known.level,
        surveyed_ris_aoa=known.ris_aoa,
        surveyed_bs_distance=known.bs_distance,
    )
    draws = bound.nmse(rng, _BOUND_DRAWS, pilot_band=pilot_band)
    result = {"nmse": float(draws.mean()), "nmse.median": float(np.median(draws))}
    for parameter, (name, _) in _PARAMETERS.items():
        variances = bound.variances.get(parameter, np.zeros(1))
        squares = rng.standard_normal((20 * _BOUND_DRAWS, len(variances))) ** 2
        result |= {
            name: float(variances.mean()),
            f"{name}.median": float(np.median(squares @ variances)) / len(variances),
        }
    return result
