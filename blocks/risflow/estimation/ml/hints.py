"""What the user can change about a fit that is not `ok`."""

import numpy as np

from risflow.estimation.holes import AXES
from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.misfit import Unexplained
from risflow.estimation.ml.nuisances import model_tensor

_LEAST_SHARE, _SURE_SHARE = 0.02, 0.3  # of the strongest path's response along one axis
_DEAD_SHARE = 0.05  # one bad stream also scatters its signal over the symbols
_CAUSES = {
    "symbol": "the symbols: check the order of X and F; echoes from the BS need max_bs_paths, and a path that does not "
    "pass the RIS needs direct_paths",
    "stream": "the streams (the combiner W): check their order and phases, and whether W was saved for Wᴴy; "
    "hermitian_combiner=true takes that convention",
    "pattern": "the RIS's patterns (half slots): check the order of Xi's rows and columns and the cells' positions, "
    "or calibrate",
    "pilot": "the pilots (subcarriers): they must be in order of rising frequency, not in the FFT's",
    "slot": "the slots: check their order and timing",
}


def hint_for(reason: str | None, fit: Fit, left: Unexplained) -> str | None:
    """None if nothing is wrong, or nothing can be done, as about diffuse scattering."""
    link = fit.problem.tables.link
    if reason == "common_phase":
        return "the phase jumps between symbols or slots far more than an oscillator's; check their order and timing"
    if reason == "thin_training":
        return (
            f"the training is too thin for this channel: {link.half_slots} patterns, {link.streams} streams and "
            f"{link.symbols} symbols cannot tell its paths apart. Use more patterns, as with --set "
            "source.half_slots=28 --set source.symbols=2, or track with --set source.redraw=true. If the channel is "
            "known to be simple, check the order of the patterns (half slots) in Xi"
        )
    if reason == "misfit" and fit.problem.space.settings.paths != "auto" and left.is_diffuse:
        return "paths: much is left besides the paths that were asked for; try more, or auto"
    if reason == "misfit" and (axis := _worst_axis(fit, left)):
        return f"the paths do not fit along {_CAUSES[axis]}"
    return None


def _worst_axis(fit: Fit, left: Unexplained) -> str | None:
    """The axis of the tensor along which the strongest path would gain most from a free response."""
    if left.at_vehicle > left.total / 2:
        return "stream"
    path = int(np.argmax(np.abs(fit.gains[:, 0])))
    model = model_tensor(fit.problem.tables, np.vstack([fit.rows[0], fit.paths[path]]), fit.gains[path : path + 1])
    matched, energies = model.conj() * fit.problem.subframe.tensor, model.real**2 + model.imag**2
    shares = []
    for shape, kept in ((model.shape[:3], 0), (model.shape[3:], 1)):
        halves = [
            each.reshape(-1, model[0, 0, 0].size).sum(axis=1 - kept).reshape(shape) for each in (matched, energies)
        ]
        for axis in range(len(shape)):
            along, energy = (np.moveaxis(each, axis, 0).reshape(shape[axis], -1).sum(axis=1) for each in halves)
            free = np.sum(np.abs(along) ** 2 / (energy + 1e-30))
            shares.append(1 - abs(along.sum()) ** 2 / (energy.sum() * free + 1e-30))
    if left.at_bs > left.total / 2 and shares[AXES.index("stream")] < _DEAD_SHARE:
        return "symbol"
    worst = int(np.argmax(shares))
    by_diffuse = min(1.5 * left.elsewhere / fit.whole, _SURE_SHARE)
    return AXES[worst] if shares[worst] > max(_LEAST_SHARE, by_diffuse) else None
