"""The receiver's fixed filter and skews, by the regression of `ml` on all subframes together."""

import numpy as np

from risflow.estimation.ml.nuisance.response import Regression, Rivals, fitted_band
from risflow.model.link import LinkSetup
from risflow.model.response import BandResponse, offsets_of


def share_their_band(links: list[LinkSetup]) -> bool:
    """Whether all have the same pilots and streams."""
    return len({(offsets_of(each).tobytes(), each.streams) for each in links}) == 1


def pooled_response(
    link: LinkSetup, bands: list[tuple[Regression, Rivals]], undone: BandResponse | None
) -> BandResponse | None:
    """Of subframes from which a response has already been `undone`. One that leaves much misfit weighs little."""
    regressions, rivals = zip(*bands, strict=True)
    shares = np.array([1 / each.threshold for each in rivals])
    weights, pulls = (np.tensordot(shares, each, 1) for each in zip(*regressions, strict=True))
    least, threshold, per_unknown = shares @ np.array(rivals)
    regression = Regression(weights, pulls if undone is None else pulls + weights * undone.logarithms(link))
    return fitted_band(link, regression, Rivals(least, threshold / len(bands), per_unknown / len(bands)))
