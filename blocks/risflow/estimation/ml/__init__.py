"""Method `ml`: all parameters fitted jointly on the whitened tensor. docs/estimation.md tells the route."""

from risflow.estimation.ml.method import MaximumLikelihood

__all__ = ["MaximumLikelihood"]
