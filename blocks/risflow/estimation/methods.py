"""Estimators by name."""

import difflib
from typing import Any

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.naming import prefixed
from risflow.inputs.parameters import convert, load_class

BASELINES = {
    "ls": "risflow.estimation.baselines.ls:LeastSquares",
    "lmmse": "risflow.estimation.baselines.lmmse:Lmmse",
    "omp": "risflow.estimation.baselines.omp:Omp",
}
PATH_METHODS = {
    "ml": "risflow.estimation.ml:MaximumLikelihood",
    "dlr4dtd": "risflow.estimation.paper.dlr4dtd:Dlr4dtd",
    "4dstdce": "risflow.estimation.paper.stdce:Stdce",
    "cp-als-qr": "risflow.estimation.paper.cp_als_qr:CpAlsQr",
}
METHODS = PATH_METHODS | BASELINES


def estimator_for(settings: EstimatorSettings) -> Estimator:
    """The estimator that `settings.method` names: one of METHODS, or `module:Class`."""
    method = settings.method
    if method not in METHODS and ":" not in method:
        nearest = difflib.get_close_matches(method.lower(), METHODS, 1, 0)[0]
        raise InputError(
            f"method: unknown method {method!r}; did you mean {nearest!r}? Valid: {', '.join(METHODS)}, or module:Class"
        )
    with prefixed("method"):
        found = load_class(METHODS.get(method, method))
    if not issubclass(found, Estimator):
        raise InputError(f"method: {method} is not a subclass of risflow.Estimator")
    return found(settings)


def make_estimator(method: str = "ml", **settings: Any) -> Estimator:
    """An estimator of the chosen method.

    Args:
        method: ml, dlr4dtd, 4dstdce, cp-als-qr, ls, lmmse, omp, or your own as module:Class.
        settings: Any fields of `EstimatorSettings`, such as `paths=4` or `track=True`.
    """
    return estimator_for(convert({"method": method, **settings}, EstimatorSettings, "make_estimator"))
