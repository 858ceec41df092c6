"""When an estimate in the paper's ranges of angles gives way to one in the whole."""

from risflow.estimation.findings import Result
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
    return 2 * _expected_error(wide) > min(_expected_error(narrow), 1)


def _expected_error(result: Result) -> float:
    error_db = result.record.expected_error_db
    return 1.0 if error_db is None else 10 ** (error_db / 10)
