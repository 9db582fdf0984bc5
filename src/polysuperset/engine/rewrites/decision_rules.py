"""Decision rules: each waiting variable becomes a polynomial in the parameters that it sees.

With the deviations z = (u - center) / half_width, an affine rule is y = y0 + sum_p y_p z_p, and a quadratic one adds
y_pq z_p z_q. The coefficients are chosen in advance, and the bounds of y become rows (Ben-Tal, Goryashko, Guslitzer and
Nemirovski 2004). This restricts the policies: a point of the new model is a policy for the old one, but a bound on the
new model speaks of such rules alone.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from polysuperset.engine.algebra.terms import Terms, accumulate, nonzero, scaled
from polysuperset.engine.arrays import Array
from polysuperset.engine.model.draft import Declaration
from polysuperset.engine.model.model import Model, Rule
from polysuperset.engine.model.second_stage import staged_point
from polysuperset.engine.rewrites.builder import Builder, parameter

DEGREES = {"static": 0, "affine": 1, "quadratic": 2}


@dataclass(frozen=True, kw_only=True, eq=False)
class DecisionRules:
    before: Model
    model: Model  # no variable of it waits. Its rows begin with those of `before`, in their order.
    places: Array  # of each variable of `before` in the new x; -1 for one that has a rule, or is a defined variable
    rules: dict[int, Rule]  # by the place in `before`. `model.rules` has only those of the user's own variables.

    @classmethod
    def apply(cls, before: Model, degree: int) -> "DecisionRules":
        """An integer variable cannot vary smoothly, so its rule is always a constant."""
        ruled = before.waits & ~before.variables.integer
        if not degree or not ruled.any():
            places = np.arange(len(before.variables.lower))
            return cls(before=before, model=before.all_in_advance(), places=places, rules={})
        builder = Builder(before, without=ruled)
        builder.waiting.clear()
        rules = {k: _new_rule(builder, k, degree) for k in np.flatnonzero(ruled).tolist()}
        robust = builder.substitution(_polynomials(builder, rules))
        rows = np.arange(len(before.equal))
        for row in rows.tolist():
            builder.add_row({}, before.sources[row], before.equal[row], before.nominal[row])
        builder.add_multiples(rows[~before.nominal], rows[~before.nominal], 1.0, robust)
        if before.nominal.any():
            u = before.uncertainty.nominal
            values = {k: _at(builder, rule, u) for k, rule in rules.items()}
            builder.add_multiples(rows[before.nominal], rows[before.nominal], 1.0, builder.substitution(values))
        for k in rules:
            _add_bounds(builder, k, robust.term(int(before.basis.variable_columns[k])))
        model = builder.finish([rule for rule in rules.values() if rule.component is not None])
        return cls(before=before, model=model, places=builder.places, rules=rules)

    def invert(self, x: Array, u: Array) -> Array:
        """A point of `model` as one of `before`, with the waiting variables at their values for the parameters u."""
        places = self.places.copy()
        places[list(self.rules)] = len(x) + np.arange(len(self.rules))
        values = [x[rule.variables] @ rule.factors(self.before.uncertainty, u) for rule in self.rules.values()]
        return staged_point(self.before, places, np.append(x, values), u)


def _new_rule(builder: Builder, k: int, degree: int) -> Rule:
    """Add the coefficients for the old x[k]. They start as the constant rule that has its value."""
    old = builder.model.variables
    sees = builder.model.waiting[k]
    monomials = tuple(part for size in range(degree + 1) for part in combinations_with_replacement(sees, size))
    places = builder.add_variables(len(monomials), start=0.0)
    builder.declared[places[0]] = Declaration(start=old.start[k])
    return Rule(component=old.components[k], variables=np.array(places), monomials=monomials)


def _polynomials(builder: Builder, rules: dict[int, Rule]) -> dict[int, Terms]:
    """Each rule as an expression in its coefficients and the parameters."""
    uncertainty = builder.model.uncertainty
    table = builder.table

    @cache
    def product(monomial: tuple[int, ...]) -> Terms:
        if not monomial:
            return {0: 1.0}
        width = float(uncertainty.half_width[monomial[-1]])
        deviation = {0: -float(uncertainty.center[monomial[-1]]) * (1 / width)}
        accumulate(deviation, parameter(monomial[-1]), 1 / width)
        out: Terms = {}
        table.multiply(product(monomial[:-1]), deviation, 1.0, out)
        return nonzero(out)

    def polynomial(rule: Rule) -> Terms:
        out: Terms = {}
        for place, monomial in zip(rule.variables.tolist(), rule.monomials):
            column = table.variable_columns[place]
            if len(monomial) < 2:  # its keys hold no column yet, so the coefficient's is simply added
                for key, value in product(monomial).items():
                    out[key + column] = value
            else:
                table.multiply(product(monomial), {column: 1.0}, 1.0, out)
        return out

    return {k: polynomial(rule) for k, rule in rules.items()}


def _at(builder: Builder, rule: Rule, u: Array) -> Terms:
    """The rule at fixed parameters, as an expression in its coefficients."""
    columns = [builder.table.variable_columns[place] for place in rule.variables.tolist()]
    return nonzero(dict(zip(columns, rule.factors(builder.model.uncertainty, u).tolist())))


def _add_bounds(builder: Builder, k: int, rule: Terms) -> None:
    old = builder.model.variables
    lower = float(old.lower[k])
    upper = float(old.upper[k])
    if -math.inf < lower < upper:
        builder.add_row(scaled(rule, -1.0) | {0: lower}, builder.model.source_of_bound(k, -1.0))
    if upper < math.inf:
        builder.add_row(rule | {0: -upper}, builder.model.source_of_bound(k, 1.0), equal=lower == upper)
