"""With a fault put into the reader or a rewrite, no wrong point leaves, and the user's model stays as it was."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import NegationExpression
from pyomo.gdp import Disjunction
from pytest import approx

import polysuperset as ps
from polysuperset.engine.algebra import reader
from polysuperset.engine.model import logic, reading
from polysuperset.engine.model.components import Relation
from polysuperset.engine.rewrites import decision_rules, disjunctions

RANGE = ps.Box([1], [2])


def plant():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.5, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 50), initialize=1)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.idle = pyo.Constraint(expr=m.u * m.x <= 99)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def misread(monkeypatch, name, change):
    """The reader gets change(relation) for the constraint of this name."""
    true = reading.relation_of
    monkeypatch.setattr(reading, "relation_of", lambda row: change(true(row)) if row.name == name else true(row))


def halved(relation):
    return relation._replace(body=relation.body / 2)


def assert_withheld(m, complaint, uncertainty=RANGE, **options):
    result = ps.solve(m, [(m.u, uncertainty)], **options)
    assert (result.status, result.objective, result.bound, result.certified) == ("undecided", None, None, False)
    assert complaint in result.message and not result.values
    assert (m.x.value, m.y.value, m.u.value, len(m.dual)) == (1, 1, 1.5, 0)


@pytest.mark.parametrize(
    "row, change, complaint",
    [
        (lambda m: m.x <= 3, halved, "'limit' is off by 3 at the values found"),
        (lambda m: m.u * m.x <= 6, halved, "'limit' is off by 6 at its worst case"),
        (lambda m: m.u**2 * m.x <= 12, halved, "'limit' is off by 12 at its worst case"),
        (lambda m: (3, 6 - m.x, 9), lambda relation: relation._replace(lower=None), "'limit' is off by 7"),
        (lambda m: 6 - m.x == 3, lambda relation: relation._replace(equal=False), "'limit' is off by 7"),
        (lambda m: pyo.log(3.5 - m.x) >= -1, lambda relation: Relation(None, 0, 1, False), "'limit' is undefined"),
    ],
)
def test_a_misread_constraint(row, change, complaint, monkeypatch):
    m = plant()
    m.limit = pyo.Constraint(rule=row)
    misread(monkeypatch, "limit", change)
    assert_withheld(m, complaint)


def test_a_parameter_that_is_read_as_its_value(monkeypatch):
    m = plant()
    m.limit = pyo.Constraint(expr=(m.u - 1.5) ** 2 * m.x + m.x <= 3)
    misread(monkeypatch, "limit", lambda relation: relation._replace(body=m.x))
    assert_withheld(m, "'limit' is off")


@pytest.mark.parametrize("function", [lambda u: u, lambda u: pyo.sqrt(u) ** 2])
def test_an_expression_that_many_rows_share_is_taken_at_each_rows_worst_case(function, monkeypatch):
    m = plant()
    m.use = pyo.Expression(expr=function(m.u) * m.x)
    m.floor = pyo.Constraint(range(5), rule=lambda m, k: m.use >= k / 10)
    m.limit = pyo.Constraint(expr=m.use <= 6)
    misread(monkeypatch, "limit", halved)
    assert_withheld(m, "'limit' is off by 6 at its worst case")


def test_a_misread_bound(monkeypatch):
    m = plant()
    monkeypatch.setattr(reading, "bounds_of", lambda variable: ((0,), (20,)))
    assert_withheld(m, "'x.ub' is off by 10")


@pytest.mark.parametrize("factor, complaint", [(2, "'gain' is off by 10"), (0.5, "'gain' is better than its proven")])
def test_a_misread_objective(factor, complaint, monkeypatch):
    m = plant()
    m.gain.expr = NegationExpression((-m.x,))
    monkeypatch.setitem(
        reader._handlers, NegationExpression, lambda self, node, weight, out: self.add(m.x, weight * factor, out)
    )
    assert_withheld(m, complaint)


@pytest.mark.parametrize(
    "options",
    [
        lambda m: {"states": [m.y]},
        lambda m: {"second_stage": [m.y]},
        lambda m: {"second_stage": [m.y], "decision_rule": "affine"},
    ],
)
def test_a_misread_equation_of_a_variable_that_waits(options, monkeypatch):
    m = plant()
    m.law = pyo.Constraint(expr=m.y - m.u * m.x == 0)
    m.limit = pyo.Constraint(expr=m.y <= 6)
    # It is right at the nominal value, so only the policy can show the fault.
    misread(monkeypatch, "law", lambda relation: relation._replace(body=m.y - (0.75 + m.u / 2) * m.x))
    assert_withheld(m, "'law' is off", **options(m))


def test_a_rule_whose_bounds_are_forgotten(monkeypatch):
    m = plant()
    m.law = pyo.Constraint(expr=m.y == 4 * m.u * m.x)
    monkeypatch.setattr(decision_rules, "_add_bounds", lambda *arguments: None)
    assert_withheld(m, "'y.ub' is off", second_stage=[m.y], decision_rule="affine")


def test_a_disjunct_that_is_not_enforced(monkeypatch):
    m = plant()
    m.either = Disjunction(expr=[[m.u * m.x <= 6], [m.x <= 1]])
    with monkeypatch.context() as patch:
        patch.setattr(logic.Logic, "disjunction", lambda self, disjunction: {})
        assert_withheld(m, "'either' is off by 1")
    true = disjunctions.Builder.add_terms
    monkeypatch.setattr(disjunctions.Builder, "add_terms", lambda self, row, terms: true(self, row, {0: -99.0}))
    assert_withheld(m, "constraint[1]' is off")


def test_a_chance_constraint_may_fail_only_as_often_as_was_asked(monkeypatch):
    m = plant()
    m.limit = pyo.Constraint(expr=m.u * m.x <= 6)
    law = ps.Scenarios([1, 1.5, 2], probabilities=[0.6, 0.3, 0.1])
    with monkeypatch.context() as patch:
        misread(patch, "limit", halved)
        assert_withheld(m, "'limit' holds with probability 0 under", law, chance=[(m.limit, 0.8)])
    assert 2 * ps.solve(m, [(m.u, law)], chance=[(m.limit, 0.8)]).objective > 6.1  # it fails at u = 2


def test_a_misread_expectation(monkeypatch):
    m = plant()
    m.gain.expr = NegationExpression((-m.u * m.x,))
    monkeypatch.setitem(
        reader._handlers, NegationExpression, lambda self, node, weight, out: self.add(m.u * m.x, 2 * weight, out)
    )
    assert_withheld(m, "the mean of 'gain' is off by 15", ps.Wasserstein(np.array([1.0, 2.0]), 0))


def test_what_pyomo_finds_hard_to_evaluate_is_no_fault():
    m = plant()
    m.unused = pyo.Var()
    m.soft = pyo.Constraint(expr=pyo.log(pyo.exp(100 * m.x) + pyo.exp(m.y)) <= 900)
    m.switch = pyo.Param(initialize=1, mutable=True)
    m.branch = pyo.Constraint(expr=pyo.Expr_if(m.switch >= 0, m.y, pyo.log(m.unused)) <= 5)
    doubled = m.y
    for _ in range(200):
        doubled = (doubled + doubled) / 2
    m.shared = pyo.Constraint(expr=doubled <= 4)
    assert ps.solve(m, [(m.u, RANGE)]).objective == approx(9, rel=1e-5)
