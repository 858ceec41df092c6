"""The cascade as other estimators give it, whole or as factors, and the NMSE of any channel, cell by cell."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from risflow.errors import InputError
from risflow.model.channel import Channel, Part, along
from risflow.model.link import Effects, LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.model.signal import from_bs, to_vehicle

Answer = Paths | Channel | np.ndarray | Iterable[Any]
"""What an estimator may say of a channel."""

_CHUNK_VALUES = 2**20  # of one leg at a time, which bounds the memory


def as_channel(answer: Answer, link: LinkSetup) -> Channel:
    """Paths are taken as exact. A bare array promises nothing: its error may be as large as itself."""
    if isinstance(answer, Channel):
        sizes = [
            (len(each.bs_array), len(each.ms_array), each.ris_cells, each.pilots, each.slots)
            for each in (link, answer.link)
        ]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"Channel: expected one of this link, with N_BS, N_MS, N_R, K, M = {sizes[0]}; got {sizes[1]}"
            )
        return answer
    dense = None if isinstance(answer, Paths) else _part(answer, link)
    return Channel(
        link=link,
        paths=answer if isinstance(answer, Paths) else Estimate(status="no_signal").to_paths(),
        dense=dense,
        cell_variance=np.full(link.ris_cells, dense.power if dense else 0.0),
        bs_seen=np.eye(len(link.precoder)),
        ms_seen=np.eye(len(link.combiner)),
        expected_error_db=0.0 if dense else to_db(0.0),
    )


def _part(answer: Any, link: LinkSetup) -> Part:
    sizes = len(link.precoder), len(link.combiner), link.ris_cells, link.pilots, link.slots
    try:
        core, factors = _tucker(answer, sizes)
        fits = (
            all(each.ndim == 2 and len(each) in (1, size) for each, size in zip(factors, sizes, strict=True))
            and core.shape == tuple(each.shape[1] for each in factors)
            and tuple(map(len, factors[:3])) == sizes[:3]
        )
    except (TypeError, ValueError, IndexError):
        fits = False
    if not fits:
        raise InputError(
            f"expected Paths, a Channel, or the cascade: an array of shape {sizes} (N_BS, N_MS, N_R, K, M) or "
            f"{(sizes[0] * sizes[1], *sizes[2:])}, or its factors; got {_described(answer)}"
        )
    if not all(np.isfinite(each).all() for each in (core, *factors)):
        raise InputError("the cascade holds NaN or infinity")
    bases = []
    for axis, (factor, size) in enumerate(zip(factors, sizes, strict=True)):
        basis, triangle = np.linalg.qr(np.broadcast_to(factor, (size, factor.shape[1])))
        core = core if np.array_equal(triangle, np.eye(size)) else along(triangle, core, axis)
        bases.append(basis)
    return Part.of(core, bases, float(np.vdot(core, core).real / np.prod(sizes)))


def _tucker(answer: Any, sizes: tuple[int, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A core of five axes, and a matrix for each."""
    parts = [] if hasattr(answer, "__array__") else list(answer)
    if len(parts) == 2 and not isinstance(parts[1], list | tuple):  # the legs G and H
        into, out = (_with_axes(np.asarray(each, complex), 4) for each in parts)
        answer, parts = into.swapaxes(0, 1)[:, None] * out, []
    if not parts:
        whole = np.asarray(answer, complex)
        if whole.ndim < 5:
            whole = _with_axes(whole, 4).reshape(*sizes[:2], *_with_axes(whole, 4).shape[1:])
        return whole, [np.eye(length) for length in whole.shape]
    core, listed = parts if len(parts) == 2 else (None, parts)
    factors = [np.asarray(each, complex) for each in listed]
    core = np.ones(factors[0].shape[1], complex) if core is None else np.asarray(core, complex)
    if core.ndim == 1:  # the weights of a CP decomposition
        factors, triangles = map(list, zip(*map(np.linalg.qr, factors), strict=True))
        terms = [each for axis, triangle in enumerate(triangles) for each in (triangle, [axis + 1, 0])]
        core = np.einsum(core, [0], *terms, list(range(1, len(factors) + 1)), optimize=True)
    if len(factors) == 4:  # one for both ends' antennas
        core = along(factors[0], core, 0).reshape(*sizes[:2], *core.shape[1:])
        factors[:1] = map(np.eye, sizes[:2])
    return core, factors


def _with_axes(array: np.ndarray, count: int) -> np.ndarray:
    return array.reshape(array.shape + (1,) * (count - array.ndim))


def _described(answer: Any) -> str:
    if isinstance(answer, list | tuple):
        return f"({', '.join(map(_described, answer[:6]))})"
    return f"shape {tuple(answer.shape)}" if hasattr(answer, "shape") else type(answer).__name__


def nmse_by_cells(
    link: LinkSetup, truth: Paths, estimate: Channel, subcarriers: np.ndarray, effects: tuple[Effects, Effects]
) -> float:
    """As `cascade_nmse`. At each cell the paths make a matrix of rank one, so the work is linear in their number."""
    antennas, times_s = (np.eye(len(link.precoder)), np.eye(len(link.combiner))), link.symbol_times().slots_s
    step, ratios = max(_CHUNK_VALUES // (link.ris_cells * link.slots * len(antennas[1])), 1), []
    for run in (slice(start, start + step) for start in range(0, len(subcarriers), step)):
        true, found = (
            (
                from_bs(link, paths, antennas[0], subcarriers[run], own),
                to_vehicle(link, paths, antennas[1], subcarriers[run], times_s, own),
            )
            for paths, own in zip((truth, estimate.paths), effects, strict=True)
        )
        energy = _inner(true, true)
        error = energy + _inner(found, found) - 2 * _inner(true, found)
        if estimate.dense is not None:
            error += _added_error(estimate.dense, run, true, found)
        ratios.append(error / energy)
    return float(np.concatenate(ratios).mean())


_Legs = tuple[np.ndarray, np.ndarray]


def _inner(first: _Legs, second: _Legs) -> np.ndarray:
    """The real part of two cascades' inner product, (subcarriers, slots)."""
    into, out = (np.sum(a.conj() * b, axis=2) for a, b in zip(first, second, strict=True))
    return np.einsum("kc,kcm->km", into, out).real


def _added_error(dense: Part, run: slice, true: _Legs, found: _Legs) -> np.ndarray:
    """‖D‖² − 2·Re⟨true − found, D⟩, within the spans of D's own beams."""
    (bs, over_bs), (ms, over_ms), errors = np.linalg.qr(dense.bs), np.linalg.qr(dense.ms), []
    for k, here in enumerate(np.moveaxis(along(dense.pilots[run], dense.core, 3), 3, 0)):
        for axis, matrix in ((3, dense.slots), (0, over_bs), (1, over_ms), (2, dense.cells)):
            here = along(matrix, here, axis)
        error = np.sum(np.abs(here) ** 2, axis=(0, 1, 2))
        for sign, (into, out) in ((-2, true), (2, found)):
            heard = np.einsum("bscm,cb->csm", here, into[k].conj() @ bs)
            error += sign * np.sum(heard * (ms.T @ out[k].conj()), axis=(0, 1)).real
        errors.append(error)
    return np.array(errors)
