"""The points of the sets at which the last check tries a result, each with the policy's decisions there."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.results.evaluation import Cases, Point
from polysuperset.engine.results.result import Result
from polysuperset.errors import InputError

RULE_VALUES = 1_000_000  # worst cases times variables, up to which rules are evaluated at every reported worst case
SOLVED_VALUES = 2_000  # the same for states, which take Newton's method
FIRST_CASES = 20  # among which one is sought that names all the parameters of a set


class NoDecision(Exception):
    """The policy's solver found none at this point, which says nothing of how the model was read."""


class TrialPoints:
    """Variables and parameters go by their ids."""

    def __init__(self, result: Result, variables: Mapping[str, Any], uncertainty: Uncertainty) -> None:
        self.result = result
        self.uncertainty = uncertainty
        self.policy = policy = result._policy
        self.values = {id(variables[name]): value for name, value in result.values.items()}
        adapting = [*policy.rules, *(policy.states.names if policy.states else ())]
        adapting += policy.second_stage.named if policy.second_stage else ()
        self.adapting = {id(variables[name]): name for name in adapting}
        self.numbers = {id(parameter): number for number, parameter in enumerate(uncertainty.parameters)}
        self.largest_decision = 0.0  # so far

    @cached
    def nominal(self) -> Point:
        """The values to be written, with the parameters as they stand."""
        return (self.values | dict(zip(self.numbers, self.uncertainty.nominal.tolist()))).__getitem__

    @cached
    def nominal_is_inside(self) -> bool:
        parts = np.split(self.uncertainty.nominal, self.uncertainty.starts[1:-1])
        return all(pair.region.contains(part, 1e-12) for pair, part in zip(self.uncertainty.pairs, parts))

    @cached
    def samples(self) -> Array:
        """Two points of the sets. Sampling can take many solves, so a reported worst case serves where there is one."""
        uncertainty = self.uncertainty
        reported = list(islice(self.result.worst_case.values(), FIRST_CASES))
        parts = [np.zeros((2, 0))]
        for pair, start, end in zip(uncertainty.pairs, uncertainty.starts, uncertainty.starts[1:]):
            names = uncertainty.names[start:end]
            case = next((case for case in reported if all(name in case for name in names)), None)
            if case is None or pair.distribution is not None or not pair.region.convex:
                parts.append(pair.region.sample(2))
            else:
                affine_map = pair.region.affine_map
                inner = affine_map.to_user(affine_map.normalized.inner_point)
                parts.append(np.array([[case[name] for name in names], inner]))
        return np.column_stack(parts)

    @cached
    def probes(self) -> list[Point]:
        return self.at(self.samples)

    def first_probe(self, key: int) -> Any:
        """A `Point` that is found only if something asks for a value there."""
        return self.probes[0](key)

    def cases(self) -> Cases:
        """The reported worst cases, if no variable follows them. The first probe has any parameter that one lacks."""
        key_of: Any = dict(zip(self.uncertainty.names, self.numbers)).get
        reported = () if self.adapting else self.result.worst_case.values()
        return Cases([dict(zip(map(key_of, case), case.values())) for case in reported], self.first_probe)

    def worst_cases(self) -> Mapping[str, Point | int]:
        """By the row's name: a point, or the number of one of the `cases()`."""
        reported = self.result.worst_case
        if self.policy.second_stage is not None:
            return {}
        if not self.adapting:
            return dict(zip(reported, range(len(reported))))
        budget = RULE_VALUES if self.policy.states is None else SOLVED_VALUES
        most = max(4, min(budget // len(self.adapting), RULE_VALUES // len(self.numbers)))
        chosen = list(reported)[:: 1 + len(reported) // most]
        columns = {name: number for number, name in enumerate(self.uncertainty.names)}
        u = np.tile(self.samples[0], (len(chosen), 1))
        for values, name in zip(u, chosen):
            values[[columns[parameter] for parameter in reported[name]]] = list(reported[name].values())
        return dict(zip(chosen, self.at(u)))

    def at(self, u: Array) -> list[Point]:
        """One for each row of parameters, with the policy's decisions there."""
        decided = np.full((len(u), len(self.adapting)), math.nan)
        if self.adapting and len(u):
            own = {name: self.result.values[name] for name in self.adapting.values()}
            with suppress(InputError):  # the policy may be known only at its own scenarios
                decided = self.policy.table(own, pd.DataFrame(u, columns=self.uncertainty.names)).to_numpy()
            self.largest_decision = max(self.largest_decision, np.nan_to_num(abs(decided)).max())
        places = {key: place for place, key in enumerate([*self.numbers, *self.adapting])}

        def point(values: Array) -> Point:
            def value_of(key: int) -> float:
                if math.isnan(value := values.item(places[key])):
                    raise NoDecision
                return value

            return value_of

        return [point(values) for values in np.column_stack([u, decided])]
