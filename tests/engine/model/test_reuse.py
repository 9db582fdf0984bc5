"""A model that is solved again gives what a fresh reading gives, whatever was done to it in between."""

import gc
import io
import math
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr import LinearExpression, MonomialTermExpression, replace_expressions
from pyomo.gdp import Disjunction
from pytest import approx

import polysuperset as ps
from polysuperset.engine.model.components import check_model
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.reuse import read_or_reuse
from polysuperset.engine.model.stages import read_stages

SETS = [ps.Box([0, 0], [2, 2]), ps.Ellipsoid([1, 1], radii=1), ps.Box([1, 0], [1, 2])]
ROLES = ("limit", "price", "weight", "floor", "ceiling", "named", "measured", "inside", "bound", "factor", "times")


class Session:
    """A model with a parameter in each kind of place, and the arguments of its solves."""

    def __init__(self):
        self.m = m = pyo.ConcreteModel()
        m.u = pyo.Param([0, 1], initialize=1, mutable=True)
        m.p = pyo.Param(ROLES, initialize=dict.fromkeys(ROLES, 2) | {"floor": -1}, mutable=True)
        m.x = pyo.Var(range(4), bounds=(-5, 5))
        m.x[2].setub(m.p["bound"])
        m.x[3].fix(1)
        m.allowed = pyo.Set(initialize=[0, 1, 2])
        m.e = pyo.Expression(expr=m.p["named"] * m.x[0] + m.p["named"])
        m.cost = pyo.Objective(expr=m.p["price"] * m.x[0] + m.p["weight"] * m.x[1] ** 2 + m.u[1] * m.x[2])
        m.b = pyo.Block()
        m.b.rows = pyo.ConstraintList()
        self.terms = [MonomialTermExpression((3, m.x[0])), m.x[1]]
        for row in (
            m.u[0] * m.x[0] + 0.1 * m.x[3] + 0.2 <= 0.3 * m.p["limit"],
            (m.p["floor"], m.e + m.x[1], m.p["ceiling"]),
            m.e + pyo.sin(m.u[1] * m.x[1]) >= -9,
            m.x[3] <= m.p["measured"],
            (m.x[0] - m.p["inside"]) ** 2 + m.p["factor"] * m.u[0] * m.x[1] <= 30,
            m.p["times"] * m.p["limit"] * m.x[2] == m.x[1],
            LinearExpression(self.terms) <= 7,
        ):
            m.b.rows.add(row)
        self.region, self.order, self.options, self.convex, self.undivided = SETS[0], [0, 1], {}, None, frozenset()

    def read(self, afresh=False):
        m = self.m
        options = {name: pick(m) for name, pick in self.options.items()}
        try:
            pairs = read_uncertainty(m, [([m.u[k] for k in self.order], self.region)])
            arguments = pairs, read_stages(m, pairs, **options), self.convex, self.undivided
            with np.errstate(all="ignore"):
                return read_model(m, *arguments) if afresh else read_or_reuse(check_model(m), *arguments)
        except ps.InputError as error:
            return str(error)

    def check(self):
        model = self.read()
        assert_same(model, self.read(afresh=True))
        return model


def assert_same(ours, fresh, path="model"):
    if hasattr(fresh, "toarray"):
        assert ours.indices.tolist() == fresh.indices.tolist() and ours.indptr.tolist() == fresh.indptr.tolist(), path
        assert (abs(ours.data - fresh.data) <= 1e-7 * abs(fresh.data)).all(), path
    elif isinstance(fresh, np.ndarray):
        assert np.array_equal(ours, fresh, equal_nan=True), path
    elif ours is fresh:
        return
    elif hasattr(fresh, "__dataclass_fields__"):
        for name in fresh.__dataclass_fields__.keys() - {"memory"}:
            assert_same(getattr(ours, name), getattr(fresh, name), f"{path}.{name}")
    elif isinstance(fresh, tuple):
        assert len(ours) == len(fresh), path
        for one, other in zip(ours, fresh):
            assert_same(one, other, path)
    else:
        assert not hasattr(fresh, "ctype") and ours == fresh, path


def toggle(component):
    component.deactivate() if component.active else component.activate()


def option(name, pick):
    return lambda s, k, v: s.options.pop(name, None) or s.options.update({name: lambda m: pick(m, k)})


def row(s, k):
    return list(s.m.b.rows.values())[k % len(s.m.b.rows)]


def add_or_delete(s, name, component):
    s.m.add_component(name, component) if s.m.component(name) is None else s.m.del_component(name)


EDITS = {
    "parameter": lambda s, k, v: s.m.p[ROLES[k % len(ROLES)]].set_value(v),
    "nominal value": lambda s, k, v: s.m.u[k % 2].set_value(v),
    "value": lambda s, k, v: s.m.x[k % 4].set_value(v, skip_validation=True),
    "fix": lambda s, k, v: s.m.x[k % 4].fix(v, skip_validation=True),
    "unfix": lambda s, k, v: s.m.x[k % 4].unfix(),
    "lower": lambda s, k, v: s.m.x[k % 4].setlb(v),
    "upper": lambda s, k, v: s.m.x[k % 4].setub([v, s.m.u[0], s.m.p["limit"]][k % 3]),
    "domain": lambda s, k, v: setattr(s.m.x[k % 4], "domain", [pyo.Binary, pyo.NonNegativeReals, s.m.allowed][k % 3]),
    "the domain's members": lambda s, k, v: s.m.allowed.add(max(s.m.allowed) + 1 + k % 2),
    "active row": lambda s, k, v: toggle(row(s, k)),
    "active block": lambda s, k, v: toggle(s.m.b),
    "row": lambda s, k, v: row(s, k).set_value(s.m.x[k % 3] + s.m.p["limit"] <= k),
    "replaced": lambda s, k, v: row(s, k).set_value(replace_expressions(row(s, k).expr, {id(s.m.x[0]): s.m.x[1]})),
    "expression": lambda s, k, v: s.m.e.set_value(k * s.m.x[1] + s.m.p["named"]),
    "sum in place": lambda s, k, v: setattr(s.m, "e", s.m.e.expr.__iadd__(s.m.x[k % 4])),
    "a sum's list": lambda s, k, v: s.terms.__setitem__(1, s.m.x[k % 4]),
    "objective": lambda s, k, v: s.m.cost.set_value(s.m.cost.expr + s.m.x[k % 4]),
    "sense": lambda s, k, v: s.m.cost.set_sense(pyo.maximize if s.m.cost.is_minimizing() else pyo.minimize),
    "new row": lambda s, k, v: s.m.b.rows.add(s.m.x[k % 4] <= s.m.p["price"]),
    "deleted row": lambda s, k, v: len(s.m.b.rows) > 1 and s.m.b.rows.__delitem__(row(s, k).index()),
    "variable": lambda s, k, v: add_or_delete(s, "y", pyo.Var(bounds=(0, s.m.u[0]))),
    "branch": lambda s, k, v: s.m.b.rows.add(pyo.Expr_if(s.m.p["limit"] >= 1, s.m.x[0], s.m.x[1]) <= 1),
    "disjunction": lambda s, k, v: add_or_delete(s, "d", Disjunction(expr=[[s.m.x[0] <= 1], [s.m.x[1] <= 1]])),
    "clone": lambda s, k, v: setattr(s, "m", s.m.clone()),
    "pickle": lambda s, k, v: setattr(s, "m", pickle.loads(pickle.dumps(s.m))),
    "set": lambda s, k, v: setattr(s, "region", SETS[k % 3]),
    "order": lambda s, k, v: s.order.reverse(),
    "convex": lambda s, k, v: setattr(s, "convex", not s.convex),
    "undivided": lambda s, k, v: setattr(s, "undivided", s.undivided ^ {0}),
    "second stage": option("second_stage", lambda m, k: [(m.x[k % 3], [m.u[k % 2]])]),
    "states": option("states", lambda m, k: [m.x[k % 3]]),
    "nominal objective": option("objective", lambda m, k: "nominal"),
    "nominal only": option("nominal_only", lambda m, k: [m.b.rows, m.x][k % 2]),
}
NUMBERS = st.sampled_from([0, 1, -1, 2, 0.5, 1 + 1e-12, 1e12, math.inf, math.nan]) | st.integers(-30, 30).map(
    lambda k: k / 10
)
STEPS = st.tuples(st.sampled_from(["parameter"] * 20 + list(EDITS)), st.integers(0, 131), NUMBERS)


def warmed(*roles):
    """A session that reuses its reading, with these parameters and the fixed variable as symbols."""
    session = Session()
    session.check()
    for role in roles:
        session.m.p[role] = pyo.value(session.m.p[role]) + 0.25
    session.m.x[3].value = 0.5
    assert session.check().slots is session.check().slots
    return session


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.sets(st.sampled_from(ROLES[:7])), st.lists(STEPS, max_size=12))
def test_any_edits_give_what_a_fresh_reading_gives(roles, steps):
    session = warmed(*roles)
    for name, k, value in steps:
        if not (name == "lower" or name == "upper") or math.isfinite(value):
            EDITS[name](session, k, value)
        session.check()
        session.check()


@pytest.mark.parametrize("name", EDITS)
def test_each_edit_is_seen(name):
    for k in range(len(ROLES) if name == "parameter" else 4):
        session = warmed(*ROLES[:7])
        for value in (1.5, 0):
            EDITS[name](session, k, value)
            session.check()
            session.check()


@pytest.mark.parametrize(
    "role, value",
    [
        *(("weight", 0), ("price", 0), ("floor", 2.25), ("ceiling", math.inf), ("limit", math.inf)),
        *(("measured", 0.5 - 1e-12), ("measured", 0.4), ("named", math.nan), ("named", None), ("named", "much")),
        *(("named", "3"), ("named", [3.0]), ("named", np.array([3.0, 9.0]))),
    ],
)
def test_values_that_the_reader_treats_specially(role, value):
    session = warmed(*ROLES[:7])
    session.m.p[role] = value
    session.check()


@pytest.mark.parametrize("value", ["3", [3.0], np.array([3.0]), np.array([3.0, 9.0]), np.array([])])
def test_a_lone_changing_value_that_is_no_number_is_refused(value):
    m = pyo.ConcreteModel()
    m.u, m.limit = pyo.Param(initialize=1, mutable=True), pyo.Param(mutable=True, within=pyo.Any)
    m.x = pyo.Var()
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.row = pyo.Constraint(expr=m.u * m.x <= m.limit)
    box = ps.Box([1], [2])
    for m.limit in (1, 2, 3):
        ps.solve(m, (m.u, box))
    m.limit = value
    with pytest.raises(ps.InputError, match="not a real number"):
        ps.solve(m, (m.u, box))


@pytest.mark.parametrize(
    "edit, values",
    [
        (lambda m: m.b.rows.add(m.x[0] + 0.1 + 0.2 <= m.p["price"]), (1, 2, 0.3)),  # the constant cancels to rounding
        (lambda m: m.b.rows.add(1e9 + m.x[3] <= 1e9 * m.p["inside"] / 2 + m.p["price"]), (99, 98, 0.5)),  # nearly holds
        (lambda m: m.x[0].setlb(m.p["price"]), (7, 8, 1)),  # crossed bounds make a row, as a symbol in a bound would
    ],
)
def test_values_that_change_the_rows(edit, values):
    session = Session()
    edit(session.m)
    for value in values:
        session.m.p["price"] = value
        session.check()


def test_new_numbers_leave_the_structure_the_same_objects():
    session = warmed(*ROLES[:7])
    before = session.check()
    for role in ROLES[:7]:
        session.m.p[role] = pyo.value(session.m.p[role]) * 1.7
    session.m.x[0].value, session.m.x[3].value = 4, 0.25
    after = session.check()
    assert (after.certain != before.certain).nnz > 7
    for name in ("basis", "definitions", "norms", "slots", "uncertain", "equal"):
        assert getattr(after, name) is getattr(before, name)
    for name in ("lower", "upper", "integer"):
        assert getattr(after.variables, name) is getattr(before.variables, name)


def test_an_external_function_is_asked_again():
    session = Session()
    outside = [1.0]
    session.m.f = pyo.ExternalFunction(lambda a: outside[0] * a)
    session.m.b.rows.add(session.m.x[0] <= session.m.f(session.m.p["limit"]))
    for outside[0] in range(5):
        session.check()


def stock():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.5, mutable=True)
    m.cash = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(0, 100))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.purse = pyo.Constraint(expr=m.u * m.x <= m.cash)
    return m


def sweep(m, region=ps.Box([1], [2])):  # noqa: B008
    for cash in range(1, 7):
        m.cash = cash
        assert ps.solve(m, [(m.u, region)]).objective == approx(cash / 2)


def test_sweeps_in_several_threads():
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(sweep, [stock() for _ in range(3)]))
    session = warmed(*ROLES[:7])
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: session.check(), range(12)))


def test_the_model_shows_no_trace_and_is_not_kept_alive():
    def traces(m):
        text = io.StringIO()
        m.pprint(ostream=text)
        return text.getvalue(), b"polysuperset" in pickle.dumps(m), type(m.clone()._component), set(vars(m))

    m, untouched = stock(), stock()
    sweep(m)
    untouched.cash, untouched.x.value = 6, m.x.value
    assert traces(m) == traces(untouched)

    def solved():
        own = stock()
        own.cap = pyo.Constraint(rule=lambda _: own.x <= 50)  # the rule refers to the model
        sweep(own)
        return weakref.ref(own)

    alive = solved()
    gc.collect()
    assert alive() is None
