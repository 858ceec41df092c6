"""All that is known of a channel: its paths, its dense part, the background, and how wrong they may be."""

import math
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from risflow.errors import InputError, hushed
from risflow.model.gains import ElementGains
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import Paths
from risflow.model.plausible import doubt_matrix
from risflow.model.record import PathCovariance
from risflow.model.signal import from_bs, pilot_tensor, to_vehicle


class Part(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    """A channel in Tucker form: `core` has one axis for the columns of each of the five matrices.

    The background does not pass the RIS, and has one row in `cells` that stands for every pattern.
    """

    core: np.ndarray
    bs: np.ndarray  # (N_BS, ·)
    ms: np.ndarray  # (N_MS, ·)
    cells: np.ndarray  # (N_R, ·)
    pilots: np.ndarray  # (K, ·)
    slots: np.ndarray  # (M, ·)
    doppler_hz: np.ndarray  # with which each column of `slots` runs on within a slot
    power: float  # of one entry, if beams that were not used would find as much as those that were

    @classmethod
    def of(cls, core: np.ndarray, factors: list[np.ndarray], power: float = 0.0) -> "Part":
        """From the five matrices in the order of the axes. It holds still within a slot."""
        bs, ms, cells, pilots, slots = factors
        still = np.zeros(core.shape[4])
        return cls(core=core, bs=bs, ms=ms, cells=cells, pilots=pilots, slots=slots, doppler_hz=still, power=power)

    def through(self, sent: np.ndarray, combiner: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """(columns of `sent`, of `combiner`, of `patterns`, K, columns of `slots`)."""
        maps = sent.T @ self.bs, combiner.T @ self.ms, patterns.T @ self.cells, self.pilots
        tensor = self.core
        for axis in sorted(range(4), key=lambda axis: len(maps[axis]) / self.core.shape[axis]):
            tensor = along(maps[axis], tensor, axis)
        return tensor

    def received(self, link: LinkSetup, patterns: np.ndarray) -> np.ndarray:
        """(N_b, N_s, N_st, K, M)."""
        tensor = self.through(link.precoder @ link.pilot_symbols, link.combiner, patterns)
        if self.doppler_hz.any():
            times = link.symbol_times()
            within_s = np.add.outer(times.symbols_s, times.half_slots_s)[:, None, :, None, None]
            tensor = tensor * np.exp(2j * np.pi * within_s * self.doppler_hz)
        return along(self.slots, tensor, 4)


class Prediction(NamedTuple):
    """What a link would receive."""

    y: np.ndarray  # (N_s·N_b, N_st, K, M), with the background and no noise
    expected_error_db: float  # against the part that the RIS makes


class Cells(NamedTuple):
    """Each cell's channel between each pair of beams, in the middle of each slot. A pattern ξ gives Σ ξ·mean."""

    mean: np.ndarray  # (columns of F, columns of W, N_R, K, M)
    variance: np.ndarray  # (columns of F, columns of W, N_R): the mean over the pilots and slots
    background: np.ndarray  # (columns of F, columns of W, K, M)


class Channel(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    """A channel as it was estimated: the sum of its paths, its dense part and a background.

    A path of the record that the dense part explains better has the gain 0 here, and keeps its place.
    """

    link: LinkSetup  # that was measured, as the settings correct it
    paths: Paths
    dense: Part | None = None  # all else that passes the RIS
    background: Part | None = None  # what is the same for all patterns
    cell_variance: np.ndarray  # (N_R,): of the error between one pair of antennas, as far as the beams saw them
    bs_seen: np.ndarray  # (N_BS, ·): orthonormal columns that span the beams F·X that were measured
    ms_seen: np.ndarray  # (N_MS, ·): the same for W
    expected_error_db: float  # for new patterns and the same beams, against the part that the RIS makes
    measured_power: float = 0.0  # the mean over the samples that were measured
    path_covariance: PathCovariance | None = None  # of the record's values: `names` and `matrix`
    gains: ElementGains | None = None  # of the calibration; they are applied to new beams and patterns too
    hermitian_combiner: bool = False  # a new W is conjugated, as the measured one was
    subframe: int = 0
    time_s: float = 0.0

    def predict(
        self,
        ris_patterns: ArrayLike | None = None,
        *,
        precoder: ArrayLike | None = None,
        combiner: ArrayLike | None = None,
        pilot_symbols: ArrayLike | None = None,
    ) -> Prediction:
        """What other patterns and beams would have received in the same slots. What is not given stays as it was.

        Where the measured beams saw nothing, the paths alone predict, and the expected error says what that costs.

        Args:
            ris_patterns: Ξ, (N_R, N_st).
            precoder: F, (N_BS, N_s).
            combiner: W, (N_MS, N_s).
            pilot_symbols: X, (N_s, N_b).
        """
        given = {"ris_patterns": ris_patterns, "precoder": precoder, "combiner": combiner}
        matrices = {name: self._matrix(name, value) for name, value in given.items()}
        matrices["pilot_symbols"] = self.link.pilot_symbols if pilot_symbols is None else np.asarray(pilot_symbols)
        with hushed():  # the slots keep their period, however many patterns they now hold
            link = replace(self.link, **matrices)  # type: ignore[arg-type]
        y = pilot_tensor(link, self.paths)
        if self.dense is not None:
            y += self.dense.received(link, link.ris_patterns).reshape(y.shape)
        made = np.vdot(y, y).real / (link.pilots * link.slots)
        variance, unseen = self._variance(link.precoder @ link.pilot_symbols, link.combiner)
        error = variance.sum(axis=(0, 1)) @ np.sum(np.abs(link.ris_patterns) ** 2, axis=1)
        made += error
        if self.background is not None:
            y += self.background.received(link, np.ones((1, link.half_slots))).reshape(y.shape)
            error += self.background.power * unseen.sum() * link.half_slots
        return Prediction(y, to_db(error / made) if made else 0.0)

    def cells(self, precoder: ArrayLike | None = None, combiner: ArrayLike | None = None) -> Cells:
        """Each cell's channel with its variance, and the background. Identity matrices give them for each antenna.

        Args:
            precoder: (N_BS, any number of beams); by default F.
            combiner: (N_MS, any number of beams); by default W.
        """
        link, sent, combined = self.link, self._matrix("precoder", precoder), self._matrix("combiner", combiner)
        into = from_bs(link, self.paths, sent, link.pilot_subcarriers)
        out = to_vehicle(link, self.paths, combined, link.pilot_subcarriers, link.symbol_times().slots_s)
        mean = np.einsum("kcb,kcsm->bsckm", into, out, order="C")
        if (dense := self.dense) is not None:
            at_cells = msgspec.structs.replace(dense, cells=np.eye(dense.cells.shape[1]))
            mean += along(dense.cells, at_cells.through(sent, combined, at_cells.cells) @ dense.slots.T, 2)
        background = np.zeros((*mean.shape[:2], link.pilots, link.slots), complex)
        if (part := self.background) is not None:
            background += part.through(sent, combined, np.ones((1, 1)))[:, :, 0] @ part.slots.T
        gains = np.ones(link.ris_cells) if self.gains is None else self.gains.ris_gains
        return Cells(mean * gains[:, None, None], self._variance(sent, combined)[0] * np.abs(gains) ** 2, background)

    def _variance(self, sent: np.ndarray, combiner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each cell between each pair of beams; and each pair's gain outside what was measured."""
        pairs = (self.bs_seen, sent), (self.ms_seen, combiner)
        whole = np.outer(*(np.sum(np.abs(beams) ** 2, axis=0) for _, beams in pairs))
        seen = np.outer(*(np.sum(np.abs(span.conj().T @ beams) ** 2, axis=0) for span, beams in pairs))
        unseen = np.maximum(whole - seen, 0)
        unknown = np.maximum(self.cell_variance, 0.0 if self.dense is None else self.dense.power)
        return seen[..., None] * self.cell_variance + unseen[..., None] * unknown, unseen

    def _matrix(self, name: str, given: ArrayLike | None) -> np.ndarray:
        """A user's matrix, checked, and corrected as the measured one was."""
        own = getattr(self.link, name)
        if given is None:
            return own
        key, rows, gains = _MATRICES[name]
        matrix = np.asarray(given)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.dtype.kind not in "biufc" or matrix.ndim != 2 or len(matrix) != len(own) or not matrix.size:
            hint = "; transpose it" * (matrix.ndim == 2 and matrix.shape[1] == len(own) != len(matrix))
            raise InputError(
                f"{key}: expected numbers in {len(own)} rows ({rows}, as was measured), "
                f"got {matrix.dtype} of shape {np.shape(given)}{hint}"
            )
        if not np.isfinite(matrix).all():
            raise InputError(f"{key}: expected finite values, found NaN or infinity")
        if (matrix := matrix.astype(complex)).any():
            doubt_matrix(key, matrix)
        if name == "combiner" and self.hermitian_combiner:
            matrix = matrix.conj()
        return matrix if self.gains is None else getattr(self.gains, gains)[:, None] * matrix


_MATRICES = {
    "ris_patterns": ("Xi", "N_R", "ris_gains"),
    "precoder": ("F", "N_BS", "bs_gains"),
    "combiner": ("W", "N_MS", "ms_gains"),
}


def along(matrix: np.ndarray, tensor: np.ndarray, axis: int) -> np.ndarray:
    """The matrix applied to one axis of the tensor."""
    shape = tensor.shape
    if axis == len(shape) - 1:
        return (tensor.reshape(-1, shape[axis]) @ matrix.T).reshape(*shape[:axis], len(matrix))
    stacked = tensor.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return (matrix @ stacked).reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])
