"""From what a fit leaves to what its user can change, for every method."""

from collections.abc import Callable

import numpy as np

from risflow.errors import warn
from risflow.estimation.findings import Findings, Result, Unexplained
from risflow.estimation.holes import AXES
from risflow.estimation.priors import COARSE_SHARE, LEFT_SHARE, ROUGH_SHARE, SIGMAS
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.record import Estimate
from risflow.model.response import Response
from risflow.model.signal import pilot_tensor

_CAUSES = {
    "symbol": "the symbols: check the order of X and F; echoes from the BS need max_bs_paths, and a path that does not "
    "pass the RIS needs direct_paths",
    "stream": "the streams (the combiner W): check their order and phases, and whether W was saved for Wᴴy; "
    "hermitian_combiner=true takes that convention",
    "pattern": "the RIS's patterns (half slots): check the survey, the order of Xi's rows and columns and the cells' "
    "positions, or calibrate",
    "pilot": "the pilots (subcarriers): check that they are in order of rising frequency, not in the FFT's",
    "slot": "the slots: check their order and timing",
}
PAPERS_MODEL = "the paper's model fits badly; for a real link try the physical one, with the setting physical=1"


class Adviser:
    """Warns of each fault of a stream of results once."""

    def __init__(self) -> None:
        self._examined: LinkSetup | None = None
        self._named_parts: set[str] = set()  # of the receiver's response

    def advise(
        self,
        result: Result,
        before: Result | None,
        link: LinkSetup,
        settings: EstimatorSettings,
        of_conjugate: Callable[[], Estimate] | None,
    ) -> None:
        """`of_conjugate` estimates the conjugate of the tensor."""
        for part, hint in _response_hints(result.response, link).items():
            if part not in self._named_parts:
                self._named_parts.add(part)
                warn(hint)
        # A stream on one link keeps its fault, and the hint is not free.
        is_new = before is None or before.record.reason != result.record.reason
        if is_new or (result.was_searched and link is not self._examined):
            self._examined, hints = link, _hints_for(result, link, settings)
            if of_conjugate and _may_be_conjugate(result.record, link):
                hints = _conjugate_hints(result.record, of_conjugate()) or hints
            for hint in hints:
                warn(hint)


def _hints_for(result: Result, link: LinkSetup, settings: EstimatorSettings) -> list[str]:
    """None if nothing is wrong, or nothing can be done, as about diffuse scattering."""
    reason, left = result.record.reason, result.left or Unexplained()
    model = [PAPERS_MODEL] * (not link.physical and (reason == "misfit" or left.total > ROUGH_SHARE))
    if reason == "common_phase":
        return ["the phase jumps between symbols or slots far more than an oscillator's; check their order and timing"]
    if reason == "low_snr":
        return [
            f"the signal is too weak for max_error_db = {settings.max_error_db:g}; raise the SNR, or that tolerance"
        ]
    if reason == "thin_training":
        return [
            f"the training is too thin for this channel: {link.half_slots} patterns, {link.streams} streams and "
            f"{link.symbols} symbols cannot tell its paths apart. Use more patterns (half slots), or let ml track with "
            "new ones in each subframe. If the channel is known to be simple, check the order of the patterns in Xi",
            *model,
        ]
    if reason != "misfit" or result.findings is None:
        return model
    if settings.paths != "auto" and left.in_clusters + left.dense > left.total / 2:
        return ["paths: much is left besides the paths that were asked for; try more, or auto", *model]
    axis = result.copied_along or _worst_axis(result.findings(), left)
    return [f"the paths do not fit along {_CAUSES[axis]}", *model] if axis else model


def _response_hints(response: Response, link: LinkSetup) -> dict[str, str]:
    """One for each of its parts, by the part's name."""
    parts, (band, levels), hints = response.parts, response, {}
    fixed = "It is set aside, and `risflow calibrate` can learn it"
    if band is not None and parts.has_filter:
        hints["filter"] = f"a filter shapes all paths alike, by {band.ripple_db:.1f} dB over the pilots. {fixed}"
    if band is not None and parts.has_skew:
        late_ns = 1e9 * (band.skews_s - band.skews_s.min())
        hints["skew"] = (
            f"the channels have a skew: the streams are late by {', '.join(f'{each:.1f}' for each in late_ns)} ns, "
            f"up to {np.ptp(band.skews_s) * link.subcarriers * link.scs_hz:.2f} samples. {fixed}"
        )
    if levels is not None:
        steps = np.diff(levels.T.ravel(), prepend=levels.item(0))
        at = int(np.abs(steps).argmax())
        hints["step"] = (
            f"the gain steps by {to_db(np.exp(2 * steps[at])):+.1f} dB in slot {at // levels[..., 0].size + 1} of a "
            "subframe. It is set aside; switch the receiver's automatic gain control off"
        )
    return hints


def _may_be_conjugate(record: Estimate, link: LinkSetup) -> bool:
    """Whether a sweep's strongest path seems to come before it is sent, as with the physicists' sign of time."""
    is_sweep = link.physical and link.symbols * link.slots == 1 and link.pilots > 1
    return bool(is_sweep and record.paths and (record.paths[0].delay_s or 0.0) / link.delay_limit_s % 1 > 0.5)


def _conjugate_hints(record: Estimate, conjugate: Estimate) -> list[str]:
    """The records are those of a tensor and of its conjugate, whose waves are curved the other way."""
    gain_db = (record.expected_error_db or 0.0) - (conjugate.expected_error_db or 0.0)
    return [
        f"Y: its conjugate fits {gain_db:.0f} dB better. risflow takes a delay as exp(−j2πfτ), as instruments do; "
        "conjugate data that have the physicists' sign"
    ] * (gain_db > to_db(SIGMAS**2))


def _worst_axis(findings: Findings, left: Unexplained) -> str | None:
    """The axis of the tensor along which the strongest path would gain most from a free response."""
    # One bad stream also scatters its signal over the symbols, but bad symbols leave the streams alone.
    if left.at_vehicle > (COARSE_SHARE if left.at_bs else max(left.at_ris, left.in_clusters, left.dense)):
        return "stream"
    if left.at_bs > left.total / 2:
        return "symbol"
    if not len(findings.paths):
        return "pattern" if left.at_ris > left.total / 2 else None
    strongest = findings.paths.take([int(np.argmax(np.abs(findings.paths.gain)))])
    model = pilot_tensor(findings.link, strongest).reshape(findings.model.shape)
    matched, energies = model.conj() * (findings.model + findings.residual), model.real**2 + model.imag**2
    shares = []
    for shape, kept in ((model.shape[:3], 0), (model.shape[3:], 1)):
        halves = [
            each.reshape(-1, model[0, 0, 0].size).sum(axis=1 - kept).reshape(shape) for each in (matched, energies)
        ]
        for axis in range(len(shape)):
            along, energy = (np.moveaxis(each, axis, 0).reshape(shape[axis], -1).sum(axis=1) for each in halves)
            free = np.sum(np.abs(along) ** 2 / np.where(energy, energy, 1))
            shares.append(1 - abs(along.sum()) ** 2 / (energy.sum() * free + 1e-300))
    worst = int(np.argmax(shares))
    return AXES[worst] if shares[worst] > max(COARSE_SHARE, min(left.dense, LEFT_SHARE)) else None
