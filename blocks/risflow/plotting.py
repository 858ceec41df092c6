"""One estimate as a figure, for a notebook."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.model.redraw import redrawn
from risflow.model.signal import delay_response, doppler_response, pilot_tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OVERSAMPLING = 4
_LEAST_POINTS, _MOST_POINTS = 128, 1024
_PLANE_RANGE_DB = (20.0, 70.0)  # the least and the most that the colours span
_RAY_RANGE_DB = 40.0
_PATH, _TRUTH, _BS = "#d62728", "black", "0.35"


class Plane(NamedTuple):
    """The axes of a delay-Doppler map. Each spans one wrap."""

    delays_s: np.ndarray
    dopplers_hz: np.ndarray

    @classmethod
    def of(cls, link: LinkSetup, settings: EstimatorSettings) -> "Plane":
        """The wrap that the estimator searches."""

        def shares(samples: int) -> np.ndarray:
            return np.linspace(0, 1, min(max(_OVERSAMPLING * samples, _LEAST_POINTS), _MOST_POINTS))

        least_hz = sum(settings.doppler_bounds_hz(link)) / 2 - link.doppler_limit_hz
        return cls(
            settings.delay_bounds_s(link)[0] + link.delay_limit_s * shares(link.pilots),
            least_hz + shares(link.slots) / link.slot_period_s,
        )

    def power_db(self, y: np.ndarray, link: LinkSetup) -> np.ndarray:
        """The mean power over symbols, streams and patterns at each point, (Dopplers, delays)."""
        over_pilots = delay_response(link, self.delays_s, link.pilot_subcarriers).conj() * _taper(link.pilots)[:, None]
        over_slots = doppler_response(self.dopplers_hz, link.symbol_times().slots_s).conj() * _taper(link.slots)
        rows = y.reshape(-1, link.pilots, link.slots)
        power = sum(np.abs(over_slots @ row.T @ over_pilots) ** 2 for row in rows) / len(rows)
        return 10 * np.log10(np.maximum(power, 1e-300))

    def places(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Each path's delay in ns and Doppler in Hz, folded into the plane as its peak is."""
        delays_s, dopplers_hz = (
            axis[0] + (values - axis[0]) % (axis[-1] - axis[0])
            for axis, values in zip(self, (paths.delay_s, paths.doppler_hz), strict=True)
        )
        return delays_s * 1e9, dopplers_hz


def _taper(count: int) -> np.ndarray:
    """A strong path's side lobes would hide a weak one. It sums to 1, so that a peak has its path's power."""
    window = np.hanning(count + 2)[1:-1]
    return window / window.sum()


def plot_estimate(
    estimate: Estimate,
    y: np.ndarray,
    link: LinkSetup,
    *,
    truth: Paths | None = None,
    missing: np.ndarray | None = None,
    settings: EstimatorSettings | None = None,
) -> "Figure":
    """A pyplot figure of the delay-Doppler plane with the paths, of what they leave, and of their directions.

    The residual is the tensor minus the paths. What `ml` removes by other means, such as a direct path, shows in it.

    Args:
        estimate: The record of `y`.
        y: The received pilots, complex, (N_s·N_b, N_st, K, M).
        link: The link set-up.
        truth: The true channel, which is marked too.
        missing: True where samples were lost; it broadcasts to the shape of `y`. They are drawn as zeros, like
            samples that are masked, zero or not finite.
        settings: The estimator's `settings`. Give them if they correct the link, as `calibration` and `physical` do,
            or move the range of the delay or the Doppler.
    """
    from matplotlib import pyplot

    settings = settings or EstimatorSettings()
    link, paths = settings.corrected(redrawn(link, estimate.subframe)), estimate.to_paths()
    y, is_there = _received(y, link, missing)
    plane = Plane.of(link, settings)
    received_db, residual_db = (plane.power_db(each * is_there, link) for each in (y, y - pilot_tensor(link, paths)))
    peak_db = max(received_db.max(), residual_db.max())
    least_db = -np.clip(peak_db - np.median(residual_db) + 5, *_PLANE_RANGE_DB)

    figure = pyplot.figure(figsize=(12, 3.9), layout="constrained")
    figure.suptitle(_title(estimate), parse_math=False)
    left = figure.add_subplot(1, 3, 1, title="Received, with the paths", xlabel="Delay (ns)", ylabel="Doppler (Hz)")
    middle = figure.add_subplot(1, 3, 2, title="Residual", xlabel="Delay (ns)", sharex=left, sharey=left)
    middle.tick_params(labelleft=False)
    extent = (*plane.delays_s[[0, -1]] * 1e9, *plane.dopplers_hz[[0, -1]])
    for axes, power_db in ((left, received_db), (middle, residual_db)):
        image = axes.imshow(
            power_db - peak_db, "Blues", aspect="auto", vmin=least_db, vmax=0, origin="lower", extent=extent
        )
    figure.colorbar(image, ax=middle, label="Power against the peak (dB)")
    _mark(left, plane.places(paths), paths.ids, None if truth is None else plane.places(truth))
    _draw_directions(figure.add_subplot(1, 3, 3, projection="polar"), paths, truth)
    return figure


def _received(y: np.ndarray, link: LinkSetup, missing: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The tensor with zeros for all that is lost, and where it has samples."""
    if np.shape(y) != link.tensor_shape:
        raise InputError(f"y: expected shape {link.tensor_shape} (N_s·N_b, N_st, K, M), got {np.shape(y)}")
    try:
        lost = np.broadcast_to(missing is not None and np.asarray(missing, bool), link.tensor_shape)
    except ValueError:
        raise InputError(f"missing: expected a shape that broadcasts to {link.tensor_shape}") from None
    y = np.ma.filled(y, 0).astype(complex)
    y[lost | ~np.isfinite(y)] = 0
    return y, y != 0


def _title(estimate: Estimate) -> str:
    status = estimate.status + (f" ({estimate.reason})" if estimate.reason else "")
    words = [f"Subframe {estimate.subframe}", estimate.method, status]
    if estimate.snr_db is not None:
        words.append(f"SNR {estimate.snr_db:.1f} dB")
    if estimate.unexplained_db is not None:
        words.append(f"unexplained {estimate.unexplained_db:.1f} dB")
    return ", ".join(filter(None, words))


def _mark(axes: "Axes", found: tuple[np.ndarray, ...], ids: np.ndarray, true: tuple[np.ndarray, ...] | None) -> None:
    axes.plot(*found, "o", color=_PATH, markerfacecolor="white", markersize=8, label="estimate")
    for number, *place in zip(ids, *found, strict=True):
        axes.annotate(str(number), tuple(place), (6, 6), textcoords="offset points", color=_PATH, weight="bold")
    if true is not None:
        axes.plot(*true, "+", color=_TRUTH, markersize=7, label="truth")


def _draw_directions(axes: "Axes", paths: Paths, truth: Paths | None) -> None:
    """The RIS from above: a ray for each path, whose length is its gain."""
    strongest = np.abs(paths.gain).max(initial=0) or (truth is not None and np.abs(truth.gain).max(initial=0)) or 1

    def tips(of: Paths) -> tuple[np.ndarray, np.ndarray]:
        gains_db = 20 * np.log10(np.maximum(np.abs(of.gain) / strongest, 1e-30))
        return of.ris_aod_rad, gains_db.clip(2 - _RAY_RANGE_DB, 2)

    for angle_rad, gain_db in zip(*tips(paths), strict=True):
        axes.plot([angle_rad] * 2, [-_RAY_RANGE_DB, gain_db], color=_PATH)
    _mark(axes, tips(paths), paths.ids, None if truth is None else tips(truth))
    for number, angle_rad in enumerate(paths.bs_paths.ris_aoa_rad if len(paths) else ()):
        axes.plot([angle_rad] * 2, [-_RAY_RANGE_DB, 0], "--", color=_BS, label=None if number else "BS")
    axes.set(title="Directions at the RIS (rad)", ylim=(-_RAY_RANGE_DB, 5))
    axes.set_xticks(np.arange(4) * np.pi / 2, ["0", "π/2", "±π", "−π/2"])
    axes.set_yticks([-20, 0], ["−20", "0 dB"])
    axes.legend(loc="upper left", bbox_to_anchor=(0.9, 1.12), frameon=False, fontsize="small")
