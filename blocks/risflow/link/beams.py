"""Beams that serve two vehicles at once: one precoder, one RIS pattern, and a combiner each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta

from risflow.model import packed
from risflow.model.frame import data_subcarriers
from risflow.model.link import LinkSetup, quantised_phases
from risflow.model.metrics import measuring_nodes, to_db
from risflow.model.paths import NO_ECHOES, Paths
from risflow.model.signal import Cascades, cascades, delay_response, doppler_response, phasors
from risflow.model.steering import Beams

_ROUNDS = 8  # the start is close already, unless paths overlap
_BAND_TOLERANCE = 1e-4


def _over_band(link: LinkSetup, rays: Cascades, beams: Beams, vehicle: int) -> np.ndarray:
    """Each cascade through the beams, on the data subcarriers: (cascades, N − K)."""
    subcarriers = data_subcarriers(link)
    ratios, weights = measuring_nodes(link, subcarriers, _BAND_TOLERANCE)
    through = phasors(link.bs_array, rays.at_bs.value, ratios) @ beams.precoder
    through = through * (phasors(link.ris_array, rays.ris_leads, ratios, legs=2) @ beams.pattern)
    through = through * (phasors(link.ms_array, rays.at_vehicle.value, ratios) @ beams.combiners[vehicle])
    return (through * rays.gain).T @ weights * delay_response(link, rays.delay_s, subcarriers).T


def steered_channel(link: LinkSetup, paths: Paths, beams: Beams, vehicle: int) -> np.ndarray:
    """wᵀ·H_k·diag(ψ)·G_k·f on the data subcarriers, (M, N_st, N_b, N − K), complex64.

    In the paper's model the channel stands still within a slot, and the two middle axes have length 1.
    """
    rays, (symbols_s, half_slots_s, slots_s) = cascades(link, paths), link.symbol_times()
    times_s = slots_s[:, None, None] + (half_slots_s[:, None] + symbols_s if link.physical else 0.0)
    turns = doppler_response(rays.doppler_hz, times_s.ravel()).T.astype(np.complex64)
    return (turns @ _over_band(link, rays, beams, vehicle).astype(np.complex64)).reshape(*times_s.shape, -1)


def received_power(link: LinkSetup, paths: Paths, beams: Beams, vehicle: int) -> float:
    """The mean power gain over the data subcarriers and slots of a subframe."""
    rays = cascades(link, paths)
    over_slots = doppler_response(rays.doppler_hz, link.symbol_times().slots_s)
    return float(np.mean(np.abs(over_slots.T @ _over_band(link, rays, beams, vehicle)) ** 2))


class _Vehicle:
    """The power that a vehicle gets is uᴴ·gram·u, where u_l = (wᵀa_M,l)·(ψᵀa_r,l)."""

    def __init__(self, link: LinkSetup, paths: Paths) -> None:
        rays, subcarriers = cascades(link, replace(paths, bs_echoes=NO_ECHOES)), data_subcarriers(link)
        over_m = doppler_response(rays.doppler_hz, link.symbol_times().slots_s).T * rays.gain
        over_k, middle = delay_response(link, rays.delay_s, subcarriers), link.frequency_ratios(subcarriers).mean()
        gram = (over_m.conj().T @ over_m) * (over_k.conj().T @ over_k)
        self.gram = gram / np.trace(gram).real
        self.towards_ris = phasors(link.bs_array, rays.at_bs.value[0], middle)
        self.cells = phasors(link.ris_array, rays.ris_leads, middle, legs=2).T
        self.array = phasors(link.ms_array, rays.at_vehicle.value, middle).T
        self.strongest = int(np.argmax(np.abs(paths.gain)))
        self.basis, self.spread = np.linalg.qr(self.array.conj())

    def best_combiner(self, pattern: np.ndarray) -> np.ndarray:
        seen = self.spread * (pattern @ self.cells).conj()
        return self.basis @ np.linalg.eigh(seen @ self.gram @ seen.conj().T)[1][:, -1]

    def ascent(self, pattern: np.ndarray) -> np.ndarray:
        """The gradient of the log of the power by the pattern, with the combiner at its best."""
        combined = self.best_combiner(pattern) @ self.array
        through = combined * (pattern @ self.cells)
        pulled = self.gram @ through
        return self.cells.conj() @ (combined.conj() * pulled) / np.vdot(through, pulled).real


def choose_beams(link: LinkSetup, vehicles: Sequence[Paths], pattern: np.ndarray | None = None) -> Beams:
    """Maximise the product of the vehicles' received powers, starting from each one's strongest path.

    The product, unlike the sum, never starves the weaker vehicle. A given `pattern` is kept. A vehicle of which no path
    is known gets the first training combiner. The beams aim at the first path from the BS in the middle of the band,
    and on a physical link the pattern has no more bits than those of the training.
    """
    known = {index: _Vehicle(link, paths) for index, paths in enumerate(vehicles) if paths.gain.any()}
    combiners = np.tile(link.combiner[:, 0] / np.linalg.norm(link.combiner[:, 0]), (len(vehicles), 1))
    if not known:
        return Beams(link.precoder[:, 0] / np.linalg.norm(link.precoder[:, 0]), link.ris_patterns[:, 0], combiners)
    towards_ris = np.column_stack([vehicle.towards_ris for vehicle in known.values()])
    precoder = np.linalg.svd(towards_ris, full_matrices=False)[0][:, 0].conj()
    if pattern is None:
        total = np.zeros(link.ris_cells, complex)
        for vehicle in known.values():
            aim = vehicle.cells[:, vehicle.strongest].conj()
            total += aim * np.exp(1j * np.angle(np.vdot(aim, total)))
        pattern = np.exp(1j * np.angle(total))
        for _ in range(_ROUNDS):
            # Half steps: full ones swing to and fro between the vehicles.
            gradient = sum(vehicle.ascent(pattern) for vehicle in known.values())
            pattern = np.exp(1j * np.angle(gradient + pattern * len(known) / link.ris_cells))
    pattern = quantised_phases(pattern, link.ris_bits if link.physical else None)
    for index, vehicle in known.items():
        combiners[index] = vehicle.best_combiner(pattern)
    return Beams(precoder, pattern, combiners)


def beam_loss_db(link: LinkSetup, truths: Sequence[Paths], beams: Beams) -> float:
    """The received power that `beams` lose against those chosen from the true paths: the mean over vehicles, in dB."""
    ideal = choose_beams(link, truths)
    losses = [
        to_db(received_power(link, paths, ideal, vehicle)) - to_db(received_power(link, paths, beams, vehicle))
        for vehicle, paths in enumerate(truths)
    ]
    return sum(losses) / len(losses)


class SteeringSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How estimates become beams."""

    delay_subframes: Annotated[
        int, Meta(ge=1, le=1000, description="The estimate of subframe n first steers subframe n + this")
    ] = 2
    predict: Annotated[bool, Meta(description="Carry each path forward by its Doppler to the steered subframe")] = True
    pattern: Annotated[
        Literal["optimised", "random"], Meta(description="The RIS pattern; precoder and combiners are always chosen")
    ] = "optimised"

    def expected(self, link: LinkSetup, rows: np.ndarray, age_subframes: int) -> np.ndarray:
        """Packed paths as they are expected to be that many subframes after their estimate."""
        return packed.advance(rows, age_subframes * link.subframe_period_s, link.carrier_hz) if self.predict else rows

    def beams(self, link: LinkSetup, vehicles: Sequence[np.ndarray], rng: np.random.Generator) -> Beams:
        """The beams for each vehicle's packed paths."""
        pattern = np.exp(2j * np.pi * rng.random(link.ris_cells)) if self.pattern == "random" else None
        return choose_beams(link, [packed.unpack(rows) for rows in vehicles], pattern)
