"""The variables as functions of the parameters, by name. A policy holds no Pyomo object, so it can be saved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from polysuperset.engine.arrays import Array, Matrix, matrix
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.names import names_of
from polysuperset.engine.results.second_stage import SecondStagePolicy
from polysuperset.engine.separation.states import StateEquations
from polysuperset.engine.sets.labels import Names, labels_in, match
from polysuperset.errors import InputError

Monomial = tuple[int, ...]  # the numbers of the parameters that are multiplied


@dataclass(frozen=True, kw_only=True, eq=False)
class Policy:
    """A rule is a polynomial in the deviations (u - center) / half_width."""

    parameters: tuple[str, ...] = ()
    nominal: Array = field(default_factory=lambda: np.zeros(0))
    center: Array = field(default_factory=lambda: np.zeros(0))
    half_width: Array = field(default_factory=lambda: np.zeros(0))
    rules: Mapping[str, Mapping[Monomial, float]] = field(default_factory=dict)
    states: StateEquations | None = None
    second_stage: SecondStagePolicy | None = None  # it goes before the other two, which then only prove its worst case

    @classmethod
    def of(cls, model: Model, x: Array) -> "Policy":
        if model.variables.state.any():
            return replace(cls.of_rules(model, x), states=StateEquations.of(model, x))
        if any(rule.is_state for rule in model.rules):
            return replace(cls.of_rules(model, x), states=StateEquations.of_rules(model, x))
        return cls.of_rules(model, x) if model.rules else cls(parameters=tuple(model.uncertainty.names))

    @classmethod
    def of_rules(cls, model: Model, x: Array) -> "Policy":
        """The model's rules, if it has any, without its states."""
        uncertainty = model.uncertainty
        rules = [rule for rule in model.rules if not rule.is_state]
        return cls(
            parameters=tuple(uncertainty.names),
            nominal=uncertainty.nominal,
            center=uncertainty.center,
            half_width=np.where(uncertainty.half_width > 0, uncertainty.half_width, 1),
            rules={
                name: dict(zip(rule.monomials, x[rule.variables].tolist()))
                for name, rule in zip(names_of(rule.component for rule in rules), rules)
            },
        )

    def table(self, values: Mapping[str, float], parameters: pd.DataFrame, nearest: bool = False) -> pd.DataFrame:
        """A row of variables for each row of parameters. `values` has the variables that are chosen in advance.

        A second stage that has no feasible decision is NaN, or with `nearest` the one that is violated least.
        """
        u = self._complete(parameters)
        table = np.tile(np.array(list(values.values()), dtype=float), (len(parameters), 1))
        column = {name: number for number, name in enumerate(values)}
        if self.rules:
            deviations = (u - self.center) / self.half_width
            monomials, coefficients = self._coefficients
            factors = np.array([deviations[:, list(monomial)].prod(axis=1) for monomial in monomials])
            table[:, [column[name] for name in self.rules]] = (coefficients @ factors).T
        if self.states is not None and self.second_stage is None:
            table[:, [column[name] for name in self.states.names]] = self.states.solve(u)
        if self.second_stage is not None and (named := self.second_stage.named):
            table[:, [column[name] for name in named]] = self.second_stage.solve(u, nearest)[:, list(named.values())]
        return pd.DataFrame(table, index=parameters.index, columns=list(values))

    @cached
    def _coefficients(self) -> tuple[list[Monomial], Matrix]:
        """The monomials, and a row over them for each rule."""
        rules = self.rules.values()
        numbers: dict[Monomial, int] = {}
        columns = [numbers.setdefault(monomial, len(numbers)) for rule in rules for monomial in rule]
        values = [value for rule in rules for value in rule.values()]
        rows = np.arange(len(rules)).repeat([len(rule) for rule in rules])
        return list(numbers), matrix(values, rows, columns, (len(rules), len(numbers)))

    def expanded(self) -> dict[str, dict[tuple[str, ...], float]]:
        """The rules as polynomials in the parameters themselves."""
        rules = {}
        for name, rule in self.rules.items():
            terms: dict[tuple[str, ...], float] = {}
            for monomial, coefficient in rule.items():
                weight = coefficient / self.half_width[list(monomial)].prod()
                for kept in product((True, False), repeat=len(monomial)):
                    names = tuple(self.parameters[number] for number, keep in zip(monomial, kept) if keep)
                    rest = [-self.center[number] for number, keep in zip(monomial, kept) if not keep]
                    terms[names] = terms.get(names, 0.0) + float(weight * np.prod(rest))
            rules[name] = terms
        return rules

    def _complete(self, parameters: pd.DataFrame) -> Array:
        """All parameters, in order. One that is not given keeps the value that it had in the solve."""
        count = len(self.parameters)
        columns = match(labels_in(parameters.columns), Names.of_parameters(self.parameters), "the table", partial=True)
        assert columns is not None
        named = columns >= 0
        # Beside a parameter that is not given, a column that matches nothing may be its misspelt name.
        for name in parameters.columns.delete(columns[named]) if not (count and named.all()) else ():
            such_as = f", such as '{self.parameters[0]}'" if count else ", of which there are none"
            raise InputError(f"{name!r} is not an uncertain parameter. Use the parameters' full names{such_as}.")
        u = np.tile(self.nominal if len(self.nominal) else np.zeros(count), (len(parameters), 1))
        u[:, named] = _numbers(parameters.iloc[:, columns[named]])
        return u


def _numbers(parameters: Any) -> Array:
    try:
        given = parameters.to_numpy(float)
    except (TypeError, ValueError):
        raise InputError("the parameters' values must be numbers.") from None
    for name in parameters.columns[~np.isfinite(given).all(axis=0)]:
        raise InputError(f"the parameter '{name}' is NaN or infinite. Give it a number.")
    return given
