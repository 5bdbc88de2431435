"""A problem that can tell which of its parameters some work has depended on."""

from spatialnpz._model.expressions.graph import Expr
from spatialnpz._model.remembering import NotedValues

from .problem import Problem


class NotingProblem(Problem):
    """A stand-in, which can follow any problem that agrees in the parameters that have been read."""

    def __init__(self, problem: Problem) -> None:
        noted = NotedValues(problem.parameters)
        vars(self).update(vars(problem), parameters=noted, _remembered={})
        self.noted, self._whole = noted, problem
        vars(self).pop("class_parameters", None)

    def whole(self) -> Problem:
        dict(self.noted)  # reads them all
        return self._whole

    def verdict(self, condition: Expr) -> bool:
        return self.noted.verdict(condition)

    def follow(self, problem: Problem) -> None:
        """Stand for this problem from now on. It must differ only in parameters that were not read."""
        self.noted.source, self._whole = problem.parameters, problem
