"""Beams that serve one vehicle, or two at once: one precoder, one RIS pattern, and a combiner each."""

import cmath
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.inputs.parameters import Live
from risflow.kernels import serving
from risflow.kernels.ahead import compile_ahead
from risflow.kernels.direct import direct
from risflow.kernels.patterns import Powers, climb
from risflow.model import packed
from risflow.model.frame import data_subcarriers
from risflow.model.link import LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.metrics import measuring_nodes, to_db
from risflow.model.paths import Paths
from risflow.model.steering import Beams, even_states
from risflow.simulation.air import places_of
from risflow.steering.optimiser import ANY_PHASE, nearest_states

Channel = Paths | np.ndarray
"""A vehicle's paths, which may be packed."""

_ROUNDS = 3  # of the combiners and the pattern in turn. The start is close already, unless paths overlap
_BAND_TOLERANCE = 1e-4

_through_beams, _over_time = direct(serving.through_beams), direct(serving.over_time)
_mean_power, _vehicle_of = direct(serving.mean_power), direct(serving.vehicle_of)


@lru_cache(maxsize=4)
def _data_grid(link: LinkSetup) -> serving.DataGrid:
    subcarriers = data_subcarriers(link)
    nodes, middle = measuring_nodes(link, subcarriers, _BAND_TOLERANCE), link.frequency_ratios(subcarriers).mean()
    *within_s, slots_s = link.symbol_times()
    symbols_s, half_slots_s = (each if link.physical else np.zeros(1) for each in within_s)
    return serving.DataGrid(
        places_of(link), *nodes, subcarriers * link.scs_hz, symbols_s, half_slots_s, slots_s, middle
    )


@lru_cache(maxsize=4)
def _states_of(link: LinkSetup) -> np.ndarray:
    return even_states(link.ris_bits) if link.physical and link.ris_bits else ANY_PHASE


def _rows(paths: Channel) -> np.ndarray:
    return np.array(packed.pack(paths) if isinstance(paths, Paths) else packed.widened(paths), float, order="C")


def _over_band(link: LinkSetup, rows: np.ndarray, beams: Beams, vehicle: int) -> np.ndarray:
    weights = (np.array(each, complex) for each in (beams.precoder, beams.pattern, beams.combiners[vehicle]))
    return _through_beams(rows, _data_grid(link), *weights)


class SteeredChannel(NamedTuple):
    """wᵀ·H_k·diag(ψ)·G_k·f on the data subcarriers, as a sum over the cascades. Both factors are complex64."""

    over_time: np.ndarray  # (M, N_st, N_b, cascades); in the paper's model a slot stands still, so (M, 1, 1, cascades)
    over_band: np.ndarray  # (cascades, N − K)

    def values(self) -> np.ndarray:
        """(M, N_st, N_b, N − K), or (M, 1, 1, N − K)."""
        return np.tensordot(self.over_time, self.over_band, 1)

    def at(self, times: tuple[int, ...], symbols: tuple[np.ndarray, ...]) -> np.ndarray:
        """(symbols, N − K), for these indices into `times`, which is (M, N_st, N_b)."""
        return np.broadcast_to(self.over_time, (*times, len(self.over_band)))[symbols] @ self.over_band


def steered_channel(
    link: LinkSetup, paths: Channel, beams: Beams, vehicle: int, amplitude: float = 1.0
) -> SteeredChannel:
    """What a vehicle receives of data that are sent with this `amplitude`."""
    turns = _over_time(rows := _rows(paths), _data_grid(link), float(amplitude))
    return SteeredChannel(turns, _over_band(link, rows, beams, vehicle).astype(np.complex64))


def received_power(link: LinkSetup, paths: Channel, beams: Beams, vehicle: int) -> float:
    """The mean power gain over the data subcarriers and slots of a subframe."""
    return _mean_power(rows := _rows(paths), _data_grid(link), _over_band(link, rows, beams, vehicle))


def _seen(link: LinkSetup, paths: Channel) -> serving.Vehicle | None:
    """The vehicle behind the first path from the BS; None if no path to it is known."""
    rows = _rows(paths)
    rows = rows[rows[:, packed.BS_PATH] == 0]
    if not (strongest := np.abs(rows[:, packed.GAIN]).max(initial=0)):
        return None
    rows[:, packed.GAIN] /= strongest
    return _vehicle_of(rows, _data_grid(link))


def _in_phase(responses: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of the weights that match each, turned to agree. For one or two, no weights give more power in all."""
    total, *others = (each.conj() for each in responses)
    for aim in others:
        total = total + aim * cmath.rect(1, cmath.phase(np.vdot(aim, total)))
    return total


def _best_pattern(vehicles: list[serving.Vehicle], table: np.ndarray) -> np.ndarray:
    pattern = nearest_states(_in_phase(each.cells[each.gram.diagonal().real.argmax()] for each in vehicles), table)
    count, width = len(vehicles), max(len(vehicle.gram) for vehicle in vehicles)
    cells = np.empty((count, len(pattern), width), complex)
    powers = Powers(cells, np.zeros((count, width), complex), np.zeros(cells.shape[:2]))
    for _ in range(_ROUNDS):
        for vehicle, own in zip(vehicles, cells, strict=True):
            serving.through_cells(vehicle, pattern, own)
        climb(powers, table, pattern)
    return pattern


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (math.sqrt(np.vdot(vector, vector).real) or 1.0)


def choose_beams(link: LinkSetup, vehicles: Sequence[Channel], pattern: np.ndarray | None = None) -> Beams:
    """Maximise the product of the vehicles' received powers, starting from each one's strongest path.

    The product, unlike the sum, never starves the weaker vehicle. A given `pattern` is kept. A vehicle of which no path
    is known gets the first training combiner. The beams aim at the first path from the BS in the middle of the band,
    and on a physical link the pattern has no more bits than those of the training.
    """
    seen = [_seen(link, paths) for paths in vehicles]
    if not (known := [vehicle for vehicle in seen if vehicle is not None]):
        return Beams(
            _unit(link.precoder[:, 0]), link.ris_patterns[:, 0], np.array([_unit(link.combiner[:, 0])] * len(seen))
        )
    precoder = _unit(_in_phase(vehicle.towards_ris[0] for vehicle in known))
    table = _states_of(link)
    pattern = _best_pattern(known, table) if pattern is None else nearest_states(np.array(pattern, complex), table)
    combiners = [
        link.combiner[:, 0] if vehicle is None else serving.best_combiner(vehicle, pattern) for vehicle in seen
    ]
    return Beams(precoder, pattern, np.array([_unit(combiner) for combiner in combiners]))


def beam_loss_db(link: LinkSetup, truths: Sequence[Channel], beams: Beams, ideal: Beams | None = None) -> float:
    """The received power that `beams` lose against the `ideal` ones of the truths: the mean over vehicles, in dB."""
    ideal = ideal or choose_beams(link, truths)
    losses = [
        to_db(received_power(link, paths, ideal, vehicle)) - to_db(received_power(link, paths, beams, vehicle))
        for vehicle, paths in enumerate(truths)
    ]
    return sum(losses) / len(losses)


def warm_up() -> None:
    """Compile or load the kernels, so that the first steered subframe does not wait."""
    compile_ahead("link")
    link, rows = LinkSettings().draw(np.random.default_rng(0)), np.ones((1, packed.COLUMNS))
    rows[:, packed.BS_PATH] = 0
    beam_loss_db(link, [rows], beams := choose_beams(link, [rows]))
    steered_channel(link, rows, beams, 0)
    serving.mean_bits(np.ones(1, np.float32), 1.0)


class SteeringSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How estimates become beams."""

    delay_subframes: Live[
        Annotated[int, Meta(ge=1, le=1000, description="The estimate of subframe n first steers subframe n + this")]
    ] = 2
    predict: Live[
        Annotated[bool, Meta(description="Carry each path forward by its Doppler to the steered subframe")]
    ] = True
    pattern: Live[
        Annotated[
            Literal["optimised", "random"],
            Meta(description="The RIS pattern; precoder and combiners are always chosen"),
        ]
    ] = "optimised"

    def expected(self, link: LinkSetup, rows: np.ndarray, age_subframes: int) -> np.ndarray:
        """Packed paths as they are expected to be that many subframes after their estimate."""
        return packed.advance(rows, age_subframes * link.subframe_period_s, link.carrier_hz) if self.predict else rows

    def beams(self, link: LinkSetup, vehicles: Sequence[np.ndarray], rng: np.random.Generator) -> Beams:
        """The beams for each vehicle's packed paths."""
        pattern = np.exp(2j * np.pi * rng.random(link.ris_cells)) if self.pattern == "random" else None
        return choose_beams(link, vehicles, pattern)
