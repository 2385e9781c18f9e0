"""The steps of a maximum-likelihood fit: search, put a floor under the drifts' spread, report."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from streamprog.models.family import Family, FamilyContext, Fitted
from streamprog.models.inference.estimation import Maximum, Parameters
from streamprog.models.inference.fit_checks import spread_warning

Kind = TypeVar("Kind", bound=Family)


class LikelihoodFit(ABC, Generic[Kind]):
    """`spread` names the parameter that says how much drifts differ between units."""

    def __init__(self, kind: type[Kind], context: FamilyContext, spread: str) -> None:
        self.kind, self.context, self.spread = kind, context, spread
        self.held: Parameters = {}
        self.warnings: list[str] = []

    def family(self, parameters: Parameters) -> Kind:
        return self.kind(parameters, self.context)

    def run(self, quick: bool) -> Fitted:
        first = best = self.maximise()
        errors = {} if quick else first.search.standard_errors(first)
        if self.spread not in self.held and (floored := self.with_least_spread(first)):
            best, units = floored
            self.warnings.append(spread_warning(units))
            if not quick:
                again = {} if best.search is first.search else best.search.standard_errors(best)
                errors |= again | {self.spread: None}
        parameters, free = self.family(best.parameters).parameters, first.search.free_parameters
        warnings = self.warnings + self.warnings_at(best)
        return Fitted(parameters, best.converged, best.log_likelihood, free, errors, warnings)

    @abstractmethod
    def maximise(self) -> Maximum: ...

    @abstractmethod
    def with_least_spread(self, best: Maximum) -> tuple[Maximum, int] | None:
        """If the spread is under `least_spread`: the result at that floor, and how many units."""

    @abstractmethod
    def warnings_at(self, best: Maximum) -> list[str]: ...
