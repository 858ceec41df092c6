"""What real hardware and real surroundings add to a link, unknown to its receiver."""

import math
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.kernels.columns import PAST_THE_RIS
from risflow.model import packed
from risflow.model.frame import Layout, samples_to_tensor
from risflow.model.gains import ElementGains
from risflow.model.link import LinkSetup
from risflow.model.noma import pilot_grid
from risflow.model.paths import Paths
from risflow.model.signal import noise_energy
from risflow.simulation.air import Air
from risflow.simulation.phase_noise import HIGHEST_SPACINGS, PhaseNoise
from risflow.simulation.scenario import Scenario

Spread = Annotated[float, Meta(ge=0, le=math.pi)]
Level = Annotated[float, Meta(ge=-200, le=100)] | None


class Impairments(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Imperfections of a simulated link. By default there are none. Errors are standard deviations over the
    elements."""

    cell_phase_error_rad: Annotated[Spread, Meta(description="Fixed phase errors of the RIS's cells")] = 0.0
    cell_gain_error: Annotated[Spread, Meta(description="Their fixed errors in amplitude, as a share of it")] = 0.0
    antenna_phase_error_rad: Annotated[Spread, Meta(description="The same at the BS and the vehicle")] = 0.0
    antenna_gain_error: Annotated[Spread, Meta(description="The same at the BS and the vehicle")] = 0.0
    hardware_seed: Annotated[int, Meta(ge=0, description="Equal seeds give the same element errors")] = 0
    phase_noise_db: Annotated[Level, Meta(description="Phase noise against that of TR 38.803; unset, none")] = None
    jammer_db: Annotated[Level, Meta(description="Noise on one pilot, against the mean signal of a pilot")] = None
    jammed_pilot: Annotated[int, Meta(ge=1, description="Which pilot that is, from 1")] = 1
    diffuse_db: Annotated[Level, Meta(description="Weak rays from the RIS together, against the paths")] = None
    diffuse_rays: Annotated[int, Meta(ge=1, le=limits.MAX_RAYS, description="How many those are")] = 60
    direct_db: Annotated[Level, Meta(description="A path that does not pass the RIS, against all that do")] = None

    def gains(self, link: LinkSetup) -> ElementGains:
        """The true gains of the link's elements."""
        rng = np.random.default_rng(self.hardware_seed)

        def errors(count: int, share: float, phase_rad: float) -> np.ndarray:
            return (1 + share * rng.standard_normal(count)) * np.exp(1j * phase_rad * rng.standard_normal(count))

        antennas = self.antenna_gain_error, self.antenna_phase_error_rad
        cells = errors(link.ris_cells, self.cell_gain_error, self.cell_phase_error_rad)
        return ElementGains(cells, errors(len(link.precoder), *antennas), errors(len(link.combiner), *antennas))

    def simulate(self, link: LinkSetup, paths: Paths, snr_db: float, rng: np.random.Generator) -> np.ndarray:
        """One received tensor with these impairments, complex64, (N_s·N_b, N_st, K, M).

        Args:
            link: The link set-up, as the receiver believes it to be.
            paths: The channel.
            snr_db: The SNR of `paths` alone, in dB.
            rng: The source of the random numbers.
        """
        air, rows = ImpairedAir(link, Layout(), int(rng.integers(2**62)), self), packed.pack(paths)
        samples = np.empty(air.shape, np.complex64)
        air.receive(pilot_grid(link, air.layout), rows, air.pilot_power(rows) * 10 ** (-snr_db / 10), 0, samples)
        return np.ascontiguousarray(samples_to_tensor(samples.ravel(), link))


NO_IMPAIRMENTS = Impairments()


def _rays(link: LinkSetup, count: int, rng: np.random.Generator) -> Paths:
    """As the paper draws them, within this link's range of delays."""
    low_s, high_s = (
        min(share * link.delay_limit_s, usual)
        for share, usual in zip((0.05, 0.9), Scenario().delay_range_s, strict=True)
    )
    return Scenario(paths=count, delay_range_s=(low_s, high_s)).draw(link, rng)


class ImpairedAir(Air):
    """`Air` with impairments. Its `link` stays the one that the receiver believes in."""

    def __init__(self, link: LinkSetup, layout: Layout, seed: int, impairments: Impairments) -> None:
        if impairments.jammer_db is not None and impairments.jammed_pilot > link.pilots:
            raise InputError(
                f"impairments.jammed_pilot: there are {link.pilots} pilots, got {impairments.jammed_pilot}"
            )
        self._gains = impairments.gains(link)
        super().__init__(self._gains.applied_to(link), layout, seed)
        self.link, self._impairments, self._seed = link, impairments, seed
        self._phase_noise: PhaseNoise | None = None
        if (level_db := impairments.phase_noise_db) is not None:
            self._phase_noise = PhaseNoise(seed, link.carrier_hz, HIGHEST_SPACINGS * link.scs_hz, level_db)
        rng = np.random.default_rng([seed, 2])
        drawn = [_rays(link, count, rng) for count in (impairments.diffuse_rays, 1)]
        self._diffuse, self._direct = (packed.pack(each) for each in drawn)
        self._direct[:, packed.BS_PATH] = PAST_THE_RIS

    def _as_built(self, precoder: np.ndarray, combiner: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, ...]:
        cells, at_bs, at_vehicle = self._gains
        return at_bs * precoder, at_vehicle * combiner, cells * pattern

    def receive(
        self, symbols: np.ndarray, rows: np.ndarray, noise_variance: float, subframe: int, out: np.ndarray
    ) -> None:
        link, impairments, start_s = self.link, self._impairments, subframe * self.link.subframe_period_s
        training = self._training or self  # levels refer to its pilots, so steering does not raise them
        power, rays = training.pilot_power(rows), [rows]
        if impairments.diffuse_db is not None and len(rows):
            diffuse, of_bs = (
                self._diffuse.copy(),
                [packed.BS_AOD, packed.RIS_AOA, packed.BS_ELEVATION, packed.BS_CURVATURE],
            )
            diffuse[:, of_bs] = rows[0, of_bs]
            share = np.sum(rows[:, packed.GAIN] ** 2) / np.sum(diffuse[:, packed.GAIN] ** 2)
            diffuse[:, packed.GAIN] *= math.sqrt(share * 10 ** (impairments.diffuse_db / 10))
            rays.append(packed.advance(diffuse, start_s))
        if impairments.direct_db is not None:
            rays.append(packed.advance(self._direct, start_s))
            rays[-1][:, packed.GAIN] *= math.sqrt(
                power / training.pilot_power(self._direct) * 10 ** (impairments.direct_db / 10)
            )
        super().receive(symbols, np.concatenate(rays) if len(rays) > 1 else rows, noise_variance, subframe, out)
        if self._phase_noise is not None:
            count, starts_s = link.half_slots * link.symbols, start_s + np.arange(link.slots) * link.slot_period_s
            phases_rad = self._phase_noise.phases_rad(starts_s, link.slot_period_s / count, count, 1 / link.scs_hz)
            out *= np.exp(1j * phases_rad).reshape(*self.shape[:3], 1, 1)
        if impairments.jammer_db is not None:
            variance = power * noise_energy(link) / math.prod(link.tensor_shape) * 10 ** (impairments.jammer_db / 10)
            pilot = impairments.jammed_pilot - 1
            jammed = out[..., link.pilot_subcarriers[pilot] - 1 if self.layout.data else pilot]
            white = np.random.default_rng([self._seed, 3, subframe]).standard_normal((*jammed.shape, 2)) @ [1, 1j]
            jammed += math.sqrt(variance / 2) * white


def air_for(link: LinkSetup, layout: Layout, seed: int, impairments: Impairments) -> Air:
    """The plain one if there are no impairments."""
    return Air(link, layout, seed) if impairments == NO_IMPAIRMENTS else ImpairedAir(link, layout, seed, impairments)
