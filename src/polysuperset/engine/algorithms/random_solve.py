"""Solve a model with random parameters: follow the plan on its rewrite, and pass on only what is true of the original.

An exact rewrite's bound is passed on once the worst distribution confirms it. A safe approximation's bound, or its
infeasibility, says nothing of the original, so a relaxation is solved for those.
"""

import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.plan import follow_plan
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, Step, Steps
from polysuperset.engine.algorithms.run import Run
from polysuperset.engine.algorithms.solve_model import solve_model
from polysuperset.engine.algorithms.worst_distribution import WorstDistribution, ordinary_values, worst_distribution
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.distributions import Gaussian
from polysuperset.engine.distributions.atoms import Atoms, coupled, independent
from polysuperset.engine.gate import objective_size
from polysuperset.engine.gate.allowance import row_sizes
from polysuperset.engine.model.model import OBJECTIVE
from polysuperset.engine.rewrites.expectations import MOST_SCENARIOS, Expectations
from polysuperset.errors import InputError

UNCONFIRMED = "the worst distribution that was found does not confirm the solver's answer"


@dataclass
class RandomSolve:
    """One solve. It keeps what the report needs beyond the steps."""

    rewritten: Expectations
    options: Options
    refutation: Run | None = None  # the solve of a relaxation that turned out infeasible
    _worst: tuple[Array, WorstDistribution, Array] | None = None  # a point, and what `worst_at` found for it

    def steps(self) -> Steps:
        rewritten = self.rewritten
        standing = Incumbent(model=rewritten.model, options=self.options)
        outcome = Outcome(ending=Ending.STALLED)
        doubted = False
        with closing(follow_plan(rewritten.model, self.options)) as steps:
            while not standing.converged:
                try:
                    step = next(steps)
                except StopIteration as end:
                    outcome = end.value
                    break
                after = standing.after(step)
                if rewritten.reasons or after.best is None:
                    standing = after
                    yield replace(step, bound=None) if rewritten.reasons else step
                    continue
                is_safe, is_confirmed = self._check(after, after.best)
                doubted |= not (is_safe and is_confirmed)
                if is_safe:
                    standing = after if is_confirmed else replace(after, bound=None, converged="")
                    yield replace(step, bound=standing.bound)
        if rewritten.reasons and outcome.ending is not Ending.UNBOUNDED:
            return (yield from self._relaxed(standing, outcome))
        return replace(outcome, reason=UNCONFIRMED) if doubted and outcome.ending is Ending.STALLED else outcome

    def _check(self, standing: Incumbent, step: Step) -> tuple[bool, bool]:
        """Whether the point's risk under the worst distribution is at most its objective, and at least the bound."""
        shortfall = self.worst_at(standing, step)[0].shortfall
        allowed = self._allowance(step, max(self.options.tol, tolerances.SAME_OBJECTIVE))
        bound = -math.inf if standing.bound is None else standing.bound.value
        return shortfall >= -allowed, step.point.objective - shortfall >= bound - allowed

    def _allowance(self, step: Step, share: float) -> float:
        """That share of the objective, or of a small part of its terms where these cancel."""
        model = self.rewritten.model
        point = step.point
        psi = np.nan_to_num(model.basis.evaluate(point.x))
        terms = max(row_sizes(model, point.x, psi, model.slots.to_user(point.worst))[0][OBJECTIVE], 0)
        size = max(abs(point.objective), tolerances.GAP_FLOOR * terms)
        return share * objective_size(model, size)

    def worst_at(self, standing: Incumbent, step: Step) -> tuple[WorstDistribution, Array]:
        """The worst distribution at a step's point, and the values of the parameters that are not random."""
        if self._worst is None or self._worst[0] is not step.point.x:
            found = worst_distribution(self.rewritten, standing, step, self._allowance(step, self.options.tol))
            self._worst = step.point.x, found, ordinary_values(self.rewritten, standing, step, found)
        return self._worst[1:]

    def joint(self, worst: WorstDistribution, u: Array) -> tuple[Atoms, bool]:
        """One distribution of all parameters, and whether the random vectors are independent in it.

        If that would take too many atoms, only the marginals are right.
        """
        parts = {vector.numbers[0]: (vector.numbers, atoms) for vector, atoms in worst.atoms.items()}
        covered = join([numbers for numbers, _ in parts.values()], int)
        for vector in self.rewritten.rewrite.vectors:
            if vector.numbers[0] not in covered:
                parts[vector.numbers[0]] = vector.numbers, vector.distribution.member
        marginals = [atoms for _, atoms in parts.values()]
        counts = [len(atoms.points) for atoms in marginals]
        is_product = math.prod(counts) <= max(MOST_SCENARIOS, *counts)
        atoms = independent(marginals) if is_product else coupled(marginals)
        points = np.tile(u, (len(atoms.points), 1))
        points[:, join([numbers for numbers, _ in parts.values()], int)] = atoms.points
        return Atoms(points=points, probabilities=atoms.probabilities), is_product

    def _relaxed(self, standing: Incumbent, outcome: Outcome) -> Steps:
        """After a safe approximation has been solved, give it a true bound."""
        rewritten = self.rewritten
        limits.current().check()
        best = standing.best
        if best is None:
            uncertainty = rewritten.stated.uncertainty
            worst, u = (
                WorstDistribution(atoms={}, fixed={}),
                join([own.region.sample(1)[0] for own in uncertainty.pairs]),
            )
        else:
            worst, u = self.worst_at(standing, best)
        # What decides for a Gaussian is no distribution of its own, so its mean stands in.
        members = {key: own for key, own in worst.atoms.items() if not isinstance(key.distribution, Gaussian)}
        atoms, is_product = self.joint(replace(worst, atoms=members), u)
        relaxation = None
        with suppress(InputError):  # such as a term that is undefined at an atom
            relaxation = rewritten.relaxation(atoms if is_product else None)
        if relaxation is not None:
            solved = solve_model(relaxation, replace(self.options, trace=False, epsilon=None))
            bound = solved.incumbent.bound
            if best is not None and bound is not None and bound.proven:
                yield replace(best, bound=replace(bound, multipliers=None))
            if best is None and solved.outcome.ending is Ending.INFEASIBLE:
                self.refutation = solved
        if outcome.ending is Ending.INFEASIBLE:
            return Outcome(
                ending=Ending.STALLED, reason="the model has no exact counterpart, and a stricter one has no point"
            )
        return Outcome(ending=Ending.STALLED, reason=outcome.reason or "the model has no exact counterpart")
