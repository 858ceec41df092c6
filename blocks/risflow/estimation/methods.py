"""Estimators by name."""

import difflib
from typing import Any

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.settings import EstimatorSettings

METHODS = {
    "ml": "risflow.estimation.ml:MaximumLikelihood",
    "dlr4dtd": "risflow.estimation.dlr4dtd:Dlr4dtd",
    "4dstdce": "risflow.estimation.stdce:Stdce",
    "cp-als-qr": "risflow.estimation.cp_als_qr:CpAlsQr",
}


def estimator_for(settings: EstimatorSettings) -> Estimator:
    """The estimator that `settings.method` names: one of METHODS, or `module:Class`."""
    method = settings.method
    if method not in METHODS and ":" not in method:
        nearest = difflib.get_close_matches(method.lower(), METHODS, 1, 0)[0]
        raise InputError(
            f"method: unknown method {method!r}; did you mean {nearest!r}? Valid: {', '.join(METHODS)}, or module:Class"
        )
    import importlib

    module, _, name = METHODS.get(method, method).partition(":")
    return getattr(importlib.import_module(module), name)(settings)


def make_estimator(method: str = "ml", **settings: Any) -> Estimator:
    """An estimator from keywords, which are those of EstimatorSettings."""
    return estimator_for(EstimatorSettings(method=method, **settings))
