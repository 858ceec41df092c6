"""The trial of the `convergence` study: an iterative method's objective after each iteration."""

from typing import Any, ClassVar

from risflow.errors import InputError
from risflow.estimation.methods import METHODS
from risflow.studies.accuracy import Accuracy
from risflow.studies.trial import Measure, Point


class Convergence(Accuracy):
    """Reads `objective_history`. A run that has stopped keeps its last value."""

    references = ()
    measures: ClassVar = {"objective": Measure("Objective, relative to its start", 1.0)}
    figures: ClassVar = {"convergence": ("objective",)}
    step = "iteration"

    @classmethod
    def check(cls, point: Point) -> None:
        super().check(point)
        if point.estimator.method in METHODS.keys() - {"dlr4dtd"}:
            raise InputError(f"methods: {point.estimator.method} has no objective history; dlr4dtd has")

    def measure(self, method: str, estimator: Any) -> dict[str, Any]:
        record = estimator.estimate(self.y.copy(), self.link)
        return {"objective": [1.0, *estimator.objective_history], "compute_s": record.compute_s}
