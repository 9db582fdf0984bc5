"""The reader and the last check each take factors off a term in a loop. Pyomo's own evaluation judges both."""

import gc
from functools import reduce

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polysuperset as ps
from polysuperset.engine.algebra.reader import Reader
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import Stages
from polysuperset.engine.results.evaluation import Evaluator

FACTORS = [
    lambda m: 1.5,
    lambda m: -1,
    lambda m: m.x[0],
    lambda m: m.x[1],
    lambda m: m.held,
    lambda m: m.known,
    lambda m: m.u[0],
    lambda m: -m.u[1],
    lambda m: 1 + m.u[1],
    lambda m: -(m.x[0] - 2 * m.x[1]),
    lambda m: (m.x[1] - m.known) ** 2,
    lambda m: (m.held + m.known) ** 2,
    lambda m: m.named,
    lambda m: m.short,
    lambda m: 2 + 0.3 * m.u[0],
    lambda m: 2 + m.known * m.u[0],
]
TERMS = st.lists(st.tuples(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=5), st.booleans()), min_size=1)


def blank():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 0.7, 1: -1.3})
    m.held = pyo.Var(initialize=2.5)
    m.held.fix()
    m.known = pyo.Param(initialize=-0.4, mutable=True)
    m.u = pyo.Param([0, 1], initialize={0: 0.3, 1: 1.9}, mutable=True)
    m.named = pyo.Expression(expr=m.u[0] * m.x[1] + 3)
    m.short = pyo.Expression(expr=m.x[0] - m.u[1] * m.x[1])
    return m


@settings(max_examples=150, derandomize=True, deadline=None)
@given(TERMS)
def test_a_sum_of_products_keeps_its_value_however_it_is_bracketed(terms):
    m = blank()
    products = [
        reduce((lambda a, b: a * b) if from_left else (lambda a, b: b * a), [factor(m) for factor in factors])
        for factors, from_left in terms
    ]
    m.cost = pyo.Objective(expr=m.x[0] + sum(products))
    expected = pytest.approx(pyo.value(m.cost), abs=1e-9)

    model = read_model(m, read_uncertainty(m, [(m.u, ps.Box([0, 0], [2, 2]))]), Stages())
    psi = model.settle(np.nan_to_num(model.variables.start))[1]
    assert (model.at_parameters(model.uncertainty.nominal[model.slots.parameter]) @ psi)[0] == expected

    parameters = {id(entry): entry.value for entry in m.u.values()}
    evaluator = Evaluator({id(entry): entry.value for entry in m.x.values()}, parameters)
    evaluator.move_to(parameters.__getitem__)
    assert evaluator.value(m.cost.expr) == expected


def test_a_solve_leaves_no_reader_for_the_collector():
    """A reader holds every term that it has met, and collecting it would fall on the next solve."""
    m = blank()
    m.cost = pyo.Objective(expr=m.x[0] ** 2 + m.x[1] ** 2 + m.named)
    gc.collect()
    gc.disable()
    try:
        ps.solve(m, [(m.u, ps.Box([0, 0], [2, 2]))])
        assert not [kept for kept in gc.get_objects() if type(kept) in (Reader, Evaluator)]
    finally:
        gc.enable()
