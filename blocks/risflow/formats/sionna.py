"""Path tables from the `Paths` of Sionna RT, which is never imported here."""

import os
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risflow.errors import InputError, warn
from risflow.formats.path_ids import PathIds, Snapshot
from risflow.formats.path_table import write_path_table
from risflow.inputs import limits
from risflow.model.path_table import PathTable, with_silent_snapshots

_ATTRIBUTES = {
    "delay_s": "tau",
    "doppler_hz": "doppler",
    "aod_az_rad": "phi_t",
    "aod_zenith_rad": "theta_t",
    "aoa_az_rad": "phi_r",
    "aoa_zenith_rad": "theta_r",
}


def path_table_from_sionna(
    paths: Any,
    times_s: ArrayLike | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    transmitter: int | None = None,
    receiver: int | None = None,
    max_paths: int = limits.MAX_RAYS,
) -> PathTable:
    """The path table of one leg, from what Sionna RT's `PathSolver` returns.

    Each end must have one antenna with one polarisation. Gains hold the carrier's phase, delays are absolute, and an id
    stays with its path; 0 is the line of sight.

    Args:
        paths: One `Paths`, or one for each snapshot of a route. One `Paths` with a receiver for each of `times_s` is a
            route too.
        times_s: The time of each snapshot of a route in seconds, (snapshots,).
        out: A CSV file in which to save the table too.
        transmitter, receiver: Indices that choose among several.
        max_paths: Each snapshot keeps this many of its strongest paths.
    """
    if max_paths < 1:
        raise InputError(f"max_paths: expected at least 1, got {max_paths}")
    times = np.zeros(1) if times_s is None else np.asarray(times_s, float).ravel()
    if (np.diff(times) <= 0).any():
        raise InputError("times_s: expected seconds that rise from each snapshot to the next")
    names, parts, ends_m = PathIds(), [], []
    for time_s, snapshot in zip_longest(times, _snapshots(paths, len(times), transmitter, receiver, max_paths)):
        if time_s is None or snapshot is None:
            raise InputError(
                f"times_s: expected one time for each snapshot, got {0 if times_s is None else len(times)}"
            )
        ids = names.ids(snapshot, time_s)
        parts.append(snapshot.columns | {"path": ids, "time_s": np.full(len(ids), time_s)})
        ends_m.append(snapshot.ends_m)
    if not any(part["gain"].any() for part in parts):
        raise InputError("paths: Sionna found no path between the transmitter and the receiver")
    if np.ptp(ends_m, axis=0).any() and not any(part["doppler_hz"].any() for part in parts):
        warn("the route moves, but every Doppler is 0: give Sionna's receiver its `velocity`")
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    table = PathTable(**with_silent_snapshots(columns, times))
    if out is not None:
        write_path_table(out, table)
    return table


def _snapshots(paths: Any, times: int, transmitter: int | None, receiver: int | None, most: int) -> Iterator[Snapshot]:
    single = not isinstance(paths, Iterable)
    for each in [paths] if single else paths:
        if not hasattr(each, "cir"):
            raise InputError(f"paths: expected the Paths of Sionna RT's PathSolver, got {type(each).__name__}")
        along_route = single and receiver is None and each.num_rx == times
        receivers = range(times) if along_route else [_index("receiver", receiver, each.num_rx)]
        yield from _read(each, _index("transmitter", transmitter, each.num_tx), receivers, most)


def _index(name: str, given: int | None, choices: int) -> int:
    if given not in range(choices) and (given is not None or choices > 1):
        raise InputError(f"{name}: expected an index from 0 to {choices - 1}, to choose among the scene's; got {given}")
    return given or 0


def _read(paths: Any, transmitter: int, receivers: Iterable[int], most: int) -> Iterator[Snapshot]:
    if paths.tx_array.num_ant > 1 or paths.rx_array.num_ant > 1:
        raise InputError(
            "paths: expected one antenna with one polarisation at each end, since risflow adds the arrays itself; "
            'use PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")'
        )
    shape = paths.num_rx, paths.num_tx, paths.tau.shape[-1]

    def plain(tensor: Any, *depth: int) -> np.ndarray:
        """Sionna has axes for the antennas in some tensors and not in others."""
        values = np.asarray(tensor).reshape(*depth, *shape) if shape[-1] else np.zeros((*depth, *shape))
        return values[..., transmitter, :]

    columns = {name: plain(getattr(paths, attribute)).astype(float) for name, attribute in _ATTRIBUTES.items()}
    columns["gain"] = plain(paths.cir(normalize_delays=False, out_type="numpy")[0]).astype(complex)
    kinds, triangles = (plain(tensor, tensor.shape[0]) for tensor in (paths.interactions, paths.primitives))
    sources_m, targets_m = (np.asarray(points, float).reshape(3, -1).T for points in (paths.sources, paths.targets))
    for receiver in receivers:
        strength = np.abs(columns["gain"][receiver]) * (columns["delay_s"][receiver] >= 0)
        kept = np.argsort(-strength, kind="stable")[: min(np.count_nonzero(strength), most)]
        routes = [tuple(filter(None, route)) for route in kinds[:, receiver, kept].T.tolist()]
        chosen = {name: values[receiver, kept] for name, values in columns.items()}
        touched = triangles[:, receiver, kept].T.tolist()
        faces = [hash(tuple(each[: len(route)])) for each, route in zip(touched, routes, strict=True)]
        yield Snapshot(chosen, routes, faces, np.array([sources_m[transmitter], targets_m[receiver]]))
