"""The master problem of a staged model: a scenario tree, whose optimum is a bound for every policy."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algorithms.conflict import rows_and_bounds, smaller_proof
from polysuperset.engine.algorithms.records import Ending, Outcome
from polysuperset.engine.algorithms.recourse.records import PolicyOutcome, Subproblem
from polysuperset.engine.arrays import Array, sum_by
from polysuperset.engine.gate import CheckedBound
from polysuperset.engine.gate import recourse as gate
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.naming import named_parameters
from polysuperset.engine.model.second_stage import following, rows_using
from polysuperset.engine.rewrites.elimination import made_of
from polysuperset.engine.rewrites.scenario_tree import ScenarioTree
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.space import Space
from polysuperset.engine.separation.recourse.worst_case import StageCase

TIE_BREAK = 1e-3  # where the constraints favour neither end of a parameter's range, the first scenario takes the upper


class Master:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.space = Space.of(model.uncertainty)
        self.tree = ScenarioTree(model, self._nominal())
        self.offered: dict[bytes, Array] = {}  # the scenarios of the tree as they came, before they were cleaned

    def _nominal(self) -> Array:
        """A scenario that differs from the nominal values by rounding alone stands for them."""
        nominal = self.model.uncertainty.nominal.copy()
        for factor in self.space.factors:
            if factor.region.points is not None and factor.region.contains(nominal[factor.parameters]):
                nominal[factor.parameters] = factor.region.project(nominal[factor.parameters])
        return nominal

    def add(self, scenarios: Iterable[Array], checked: bool = False) -> None:
        """Only points of the sets get into the tree, so its bounds are valid whatever is offered."""
        for u in scenarios:
            if u.tobytes() in self.offered:
                continue
            cleaned = self.space.cleaned(u)
            if checked or self.space.contains(cleaned):
                self.offered[u.tobytes()] = u
                others = () if checked else self.tree.scenarios[self.tree.has_nominal :]
                if not any(np.array_equal(cleaned, other) for other in others):
                    self.tree.add(cleaned)

    def add_cases(self, recourse: LinearRecourse, cases: Sequence[StageCase], copies: int) -> None:
        """A copy of the second stage for the first few, and a cut for the others. They must lie in the sets."""
        self.add([case.parameters for case in cases[:copies]], checked=True)
        for case in cases[copies:] if self.model.variables.integer.any() else ():
            if case.weights is not None and (cut := recourse.cut(case.parameters, case.weights)) is not None:
                self.tree.add_cut(case.parameters, *cut)

    def first_scenario(self) -> Array:
        """A guess of a bad one: it tightens the second stage's inequalities, and raises the cost, as far as it can."""
        model = self.model
        if not self.space.has_support:
            return self.space.inner_point
        entries, widths = model.coefficients, model.uncertainty.half_width
        counted = (rows_using(model, following(model)) & ~model.equal)[entries.row]
        counted &= (entries.parameter >= 0) & (entries.column == 0)
        parameter = entries.parameter[counted]
        effects = entries.value[counted] * widths[parameter]
        largest = abs(effects).max(initial=0) or 1.0
        direction = sum_by(parameter, effects / largest, len(widths)) + TIE_BREAK * widths / (widths.max() or 1.0)
        return self.space.support(direction / np.where(widths > 0, widths, 1))

    def verdict(self, solved: Subproblem) -> Outcome | None:
        """That no policy exists, if the tree is proven infeasible."""
        if solved.outcome.ending is not Ending.INFEASIBLE or solved.outcome.proof is None:
            return None
        tree = solved.incumbent.model
        proof, rows, bounds = explained(tree, solved.outcome.proof)
        cases = {row: self.tree.scenario_of_row(row) for row in rows}
        used = {u.tobytes(): u for u in cases.values() if u is not None}
        scenarios = np.array(list(used.values())).reshape(-1, len(self.space.parameters))
        cuts = [self.tree.cuts[row] for row in rows if row in self.tree.cuts]
        if cuts:
            bounds += made_of(self.model, sp.csr_array([weights for _, weights in cuts]))
        in_cuts = {int(row): u for u, weights in cuts for row in np.flatnonzero(weights)}
        return no_policy(self.model, tree, proof, cases, bounds, scenarios, in_cuts)


def explained(model: Model, proof: CheckedBound) -> tuple[CheckedBound, list[int], list[str]]:
    """A proof of infeasibility with few rows; those rows; and the names of the bounds that it needs."""
    now = limits.current()
    with suppress(limits.Stopped, limits.SubsolverError):
        proof = smaller_proof(model, proof)
    with now.until(max(now.deadline, limits.clock() + tolerances.GRACE)):
        return proof, *rows_and_bounds(model, proof)


def no_policy(
    model: Model,
    relaxation: Model,
    proof: CheckedBound,
    rows: dict[int, Array | None],
    bounds: list[str],
    scenarios: Array | None,
    in_cuts: Mapping[int, Array] = MappingProxyType({}),
) -> PolicyOutcome:
    """The verdict for the staged `model`. `rows` are the relaxation's, each with its scenario if it has one.

    `in_cuts` has more rows with their scenarios, by their numbers in the staged model.
    """
    staged_row = {(id(source.component), source.suffix): row for row, source in enumerate(model.sources)}
    numbers = {name: number for number, name in enumerate(model.uncertainty.names)}
    worst = relaxation.slots.inner_point if proof.multipliers is None else proof.multipliers.worst
    cases = {row: dict(enumerate(u.tolist())) for row, u in in_cuts.items() if row != OBJECTIVE}
    for row, u in rows.items():
        source = relaxation.sources[row]
        own = staged_row.get((id(source.component), source.suffix))
        if own is None:
            bounds = [*bounds, source.name]
        elif own != OBJECTIVE and u is not None:
            cases[own] = dict(enumerate(u.tolist()))
        elif own != OBJECTIVE:
            named = named_parameters(relaxation, worst, [row], proof.worst_cases).get(source.name, {})
            cases[own] = {numbers[name]: value for name, value in named.items()}
    return PolicyOutcome(ending=Ending.INFEASIBLE, proof=gate.no_policy(proof, cases, bounds), scenarios=scenarios)
