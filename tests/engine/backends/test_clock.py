"""A stop at any moment leaves a true result. A fake clock runs out at each of the engine's looks in turn."""

import os
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from models import METHODS, blank, values
from pytest import approx

import polysuperset as ps
from polysuperset.engine import limits
from polysuperset.engine.backends import child, nlp

pytestmark = pytest.mark.slow

DISC = ps.Ellipsoid([0, 0], radii=1)


class Clock:
    """It stands still until its `last` reading. Then it jumps, or acts as Ctrl-C does."""

    def __init__(self, last=np.inf, interrupt=False):
        self.last, self.interrupt, self.readings = last, interrupt, 0

    def __call__(self):
        self.readings += 1
        if (
            self.interrupt
            and self.readings == self.last
            and signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            signal.raise_signal(signal.SIGINT)
        return 1e9 if self.readings >= self.last and not self.interrupt else 0.0


def build(kind):
    """Minimize w - x0 - x1 on the unit disc with x >= least, where the disc's box is feasible only up to 0.5."""
    least = {"feasible": 0.65, "infeasible": 0.75, "unbounded": 0.0}[kind]
    m = blank(2, 2, bounds=(least, None), initialize=3)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.free = pyo.Var(bounds=(0, None if kind == "unbounded" else 0), initialize=0)
    m.cost = pyo.Objective(expr=m.w - m.x[0] - m.x[1] - m.free)
    m.limit = pyo.Constraint(expr=m.u[0] * m.x[0] + m.u[1] * m.x[1] <= 1)
    return m, [(m.u, DISC), (m.w, ps.Box(0, 5))]


@pytest.mark.parametrize("kind", ["feasible", "infeasible", "unbounded"])
@pytest.mark.parametrize(
    "method, interrupt", [(method, False) for method in [*METHODS, "exact", "restricted"]] + [("moving", True)]
)
def test_a_stop_at_every_look_at_the_clock(method, interrupt, kind, monkeypatch):
    options = {"method": method, "time_limit": 100, "tol": 1e-2}
    monkeypatch.setattr(limits, "clock", whole := Clock())
    assert ps.solve(*build(kind), **options).status == {"feasible": "optimal"}.get(kind, kind)
    stopped = 0
    for last in range(2, whole.readings + 1):
        monkeypatch.setattr(limits, "clock", Clock(last, interrupt))
        m, uncertainty = build(kind)
        result = ps.solve(m, uncertainty, **options)
        stopped += result.termination == ("interrupted" if interrupt else "time_limit")
        x = values(m.x)
        if result.objective is None:
            assert result.status in ("undecided", kind) and list(x) == [3, 3]
        else:
            slack = 1e-2 if method == "polak" and result.status == "optimal" else 1e-8
            assert kind != "infeasible" and np.linalg.norm(x) <= 1 + slack and x.min() >= m.x[0].lb
            assert result.objective == approx(5 - x.sum() - m.free.value, rel=1e-12)
            assert result.status == "feasible" or result.objective == approx(5 - 2**0.5, rel=1e-2)
        if result.bound is not None and kind != "infeasible":
            assert kind == "feasible" and result.bound <= 5 - 2**0.5 + 1e-8
    assert stopped >= 3


@pytest.mark.parametrize("solver", ["ipopt", "filtersqp"])
def test_a_large_program_is_solved_in_a_child_process(solver, monkeypatch, capfd):
    replies, honest = [], child.solve_in_child
    monkeypatch.setattr(nlp, "solve_in_child", lambda *arguments: (replies.append(honest(*arguments)), replies[-1])[1])
    for threshold in ("CHILD_QP_VARIABLES", "CHILD_NONZEROS"):
        monkeypatch.setattr(nlp, threshold, 0)
    result = ps.solve(*build("feasible"), nlp_solver=solver, time_limit=1e3, progress=False)
    assert result.objective == approx(5 - 2**0.5) and replies and all(replies)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("interrupt", [False, True])
def test_a_solver_that_never_looks_up_is_ended(interrupt, monkeypatch, tmp_path):
    endless = tmp_path / "endless.py"
    endless.write_text("import threading; threading.Event().wait()")
    monkeypatch.setattr(child, "__file__", str(endless))
    monkeypatch.setattr(nlp, "CHILD_QP_VARIABLES", 0)
    honest = child.solve_in_child

    def then_stop(*arguments):
        if interrupt:
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        else:
            monkeypatch.setattr(limits, "clock", lambda: 1e12)
        return honest(*arguments)

    monkeypatch.setattr(nlp, "solve_in_child", then_stop)
    result = ps.solve(*build("feasible"), nlp_solver="filtersqp", time_limit=1e6)
    assert (result.status, result.termination) == ("undecided", "interrupted" if interrupt else "time_limit")
