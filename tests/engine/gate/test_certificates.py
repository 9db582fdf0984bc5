"""A separator that lies, or whose certificates are damaged, gets no proof past the gate."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from polysuperset import Box
from polysuperset.engine import gate
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import read_stages
from polysuperset.engine.separation.certificates import Level, StateValues, Subdivision, Uniqueness
from polysuperset.engine.separation.search.separator import NonlinearSeparator


def spiked():
    """s**3 + s = 2 + x spike(u) has s = 1 but for the spike, which no start point meets. s <= 2 needs x <= 8."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var()
    m.s = pyo.Var(bounds=(0, 5), initialize=1)
    m.gain = pyo.Objective(expr=m.x)
    m.law = pyo.Constraint(expr=m.s**3 + m.s == 2 + m.x * pyo.exp(-1e7 * (m.u - 0.3217) ** 2))
    m.limit = pyo.Constraint(expr=m.s <= 2)
    uncertainty = read_uncertainty(m, [(m.u, Box([-1], [1]))])
    return read_model(m, uncertainty, read_stages(m, uncertainty, states=[m.s]))


@pytest.fixture(scope="module")
def honest():
    model = spiked()
    with np.errstate(all="ignore"):
        return model, NonlinearSeparator(model=model).separate(at(model, 7.9))


def at(model, x):
    return np.array([{"x": x, "s": 1}.get(getattr(own, "name", ""), 0.0) for own in model.variables.components])


def is_accepted(model, x, found):
    with np.errstate(all="ignore"):
        return gate.check_separation(model, gate.check_point(model, at(model, x)), found).feasible


def test_certificates_prove_their_own_point_and_no_infeasible_one(honest):
    model, found = honest
    assert {Subdivision, Uniqueness} <= {type(own) for own in found.certificates}
    assert is_accepted(model, 7.9, found)
    assert not is_accepted(model, 8.1, replace(found, worst_cases=(), upper_bounds=0 * found.upper_bounds))


def with_tubes(change):
    return lambda own: replace(own, levels=tuple(replace(level, tubes=change(level.tubes)) for level in own.levels))


DAMAGE = {
    "boxes left open": (Subdivision, lambda own: replace(own, levels=own.levels[:-1])),
    "one box": (
        Subdivision,
        lambda own: replace(own, levels=(Level(open=np.zeros(1, bool), tubes=own.levels[0].tubes),)),
    ),
    "shifted roots": (Subdivision, with_tubes(lambda tubes: replace(tubes, center=tubes.center - 0.5))),
    "no radius": (Subdivision, with_tubes(lambda tubes: replace(tubes, radius=0 * tubes.radius))),
    "no exclusion": (Uniqueness, lambda own: replace(own, blocks=(replace(own.blocks[0], levels=()),))),
    "no existence": (Uniqueness, lambda own: replace(own, existence=replace(own.existence, levels=()))),
    "wrong states": (StateValues, lambda own: replace(own, implicit=own.implicit / 2)),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_certificate_proves_nothing(name, honest):
    model, found = honest
    kind, damage = DAMAGE[name]
    certificates = tuple(damage(own) if isinstance(own, kind) else own for own in found.certificates)
    assert not is_accepted(model, 7.9, replace(found, certificates=certificates))
