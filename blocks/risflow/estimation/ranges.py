"""When an estimate in the paper's ranges of angles gives way to one in the whole."""

from risflow.estimation.findings import Result, expected_error
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup


def wider_settings(settings: EstimatorSettings, link: LinkSetup, narrow: Result) -> EstimatorSettings | None:
    """With the whole for each unset range; None if that could not mend `narrow`."""
    if not narrow.may_lie_outside:
        return None
    fits_at_bs = bool(narrow.record.paths) and narrow.left is not None and not narrow.left.at_bs
    if fits_at_bs and settings.widened(link, at_bs=False) is None:
        return None
    return settings.widened(link)


def keeps_narrow(narrow: Result, wide: Result) -> bool:
    """Wider ranges hold more false peaks, so they must at least halve the expected error."""
    return 2 * expected_error(wide.record) > min(expected_error(narrow.record), 1)
