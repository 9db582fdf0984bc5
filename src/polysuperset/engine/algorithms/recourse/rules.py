"""A decision rule is one policy. So its best point is a proven plan, and its worst cases are scenarios worth having."""

from collections.abc import Generator

import numpy as np

from polysuperset.engine.algorithms.records import Options, Step
from polysuperset.engine.algorithms.recourse.records import PolicyStep, Progress, Subproblem, with_integers
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate import recourse as gate
from polysuperset.engine.gate.allowance import row_sizes
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.rewrites.decision_rules import DecisionRules

MOST_SCENARIOS = 64


class RuleSearch:
    """The best rule of a degree. If a `plan` is given, the integers of its first stage are kept."""

    def __init__(self, model: Model, degree: int, options: Options, deadline: float, plan: Array | None = None) -> None:
        if plan is not None:
            kept = model.variables.integer & ~model.waits
            model = with_integers(model, kept, plan[kept])
        self._name = "affine rule" if degree else "static plan"
        self._rules = DecisionRules.apply(model, degree)
        self.solve = Subproblem(self._rules.model, options, deadline)

    def steps(self, progress: Progress) -> Generator[Step, None, None]:
        """Those that have a plan; or all, for a trace."""
        model = progress.incumbent.model
        for step in self.solve:
            if step is self.solve.best or self.solve.incumbent.options.trace:
                point = gate.as_policy(model, self.at(step.point.x, model.uncertainty.nominal), step.point)
                origin = self.solve.incumbent
                yield progress.note(
                    PolicyStep(phase="rule", attempt=self._name, point=point, origin=origin, by_rule=True, inner=step)
                )

    def at(self, x: Array, u: Array) -> Array:
        return self._rules.invert(x, u)

    def scenarios(self, base: Array) -> list[Array]:
        """The worst cases of the objective, and then of the rows by their multipliers (Hadjiyiannis, Goulart and Kuhn
        2011). With no feasible rule, those of the proof. What a row does not depend on is as in `base`."""
        model = self._rules.model
        best, proof = self.solve.best, self.solve.outcome.proof
        if best is not None:
            point = best.point
            claim, worst, searched = best.multipliers, point.worst, point.searched
            sizes = row_sizes(model, point.x, np.nan_to_num(model.basis.evaluate(point.x)), model.slots.to_user(worst))[
                0
            ]
            weights = np.nan_to_num(point.excess / sizes, nan=-1.0) if claim is None else abs(claim.rows) * sizes
            weights[OBJECTIVE] = np.inf
        elif proof is not None:
            claim, worst, searched = proof.multipliers, model.slots.inner_point, proof.worst_cases
            weights = np.isin(np.arange(len(model.equal)), list(searched)) if claim is None else abs(claim.rows)
        else:
            return []
        rows = np.argsort(-1.0 * weights, kind="stable")
        rows = rows[(model.slots.occupied | ~model.affine)[rows]][:MOST_SCENARIOS]
        wanted = np.isin(np.arange(len(model.equal)), rows) & model.affine
        values = model.slots.to_user(worst if claim is None else model.slots.pull_inside(claim.worst, wanted))
        found: dict[bytes, Array] = {}
        for row in rows.tolist():
            u = base.copy()
            if row in searched:
                u[list(searched[row])] = list(searched[row].values())
            else:
                own = model.slots.u_row == row
                u[model.slots.parameter[own]] = values[own]
            found.setdefault(u.tobytes(), u)
        return list(found.values())
