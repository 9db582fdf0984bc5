"""From a `Model` with random parameters to a robust one in which nothing waits.

The objective becomes its worst expected value or CVaR, each chance constraint gets its counterpart, and every other
row must hold on the whole support. A second stage is treated in the first of these ways that applies:

1. Over scenarios, it is copied for each. That is exact.
2. If it is small or separable, it is eliminated. That is exact too.
3. In a Wasserstein ball, each sample gets an affine rule of its own.
4. It follows one affine rule.

The last two are safe approximations. `relaxation` then builds a model whose optimum is a true bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polysuperset.engine.algebra.terms import STRIDE
from polysuperset.engine.arrays import Array, join, row_numbers
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions import Finite, Gaussian, Wasserstein
from polysuperset.engine.distributions.atoms import Atoms, independent
from polysuperset.engine.distributions.pieces import Pieces, constants, repeated
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.second_stage import (
    LinearStage,
    linear_stage,
    nonlinear_in,
    rows_using,
    sees_its_rows,
    staged_point,
)
from polysuperset.engine.rewrites import chance
from polysuperset.engine.rewrites.chance import ChanceRows
from polysuperset.engine.rewrites.elimination import (
    Combinations,
    Projection,
    bound_names,
    eliminate,
    leading_sources,
    made_of,
)
from polysuperset.engine.rewrites.maxima import lift_maxima
from polysuperset.engine.rewrites.random_rows import RandomRows, RandomVector, Request
from polysuperset.engine.rewrites.random_stages import is_users, lifted, with_affine_rule
from polysuperset.engine.rewrites.risk import Case, Part, cases_of
from polysuperset.engine.rewrites.scenario_copies import ScenarioCopies
from polysuperset.engine.rewrites.supports import keep_on_supports, require_on_supports
from polysuperset.errors import InputError

MOST_SCENARIOS = 5000  # in the product of several finite distributions
MOST_COMBINATIONS = 2000  # of one block of a second stage, at any step of its elimination


class _NeedsRule(Exception):
    """The second stage cannot be solved for every policy. The argument is a clause that says why."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Expectations:
    stated: Model  # with its maxima lifted
    rewrite: RandomRows  # its `model` is `stated`, or that with a rule
    model: Model
    objective: dict[int, Case]  # by the row of the reformulation that it binds; -1 for the objective row itself
    chances: ChanceRows
    approximations: tuple[str, ...]  # of the objective and the second stage
    unbounded: frozenset[str]  # the names of the constraints that must hold on an unbounded support
    copies: ScenarioCopies | None
    eliminated: Combinations | None  # the rows that say whether an eliminated second stage is feasible

    @classmethod
    def apply(cls, before: Model, request: Request) -> "Expectations":
        """`before` has the user's decision rule in it, if there is one, and its maxima as they were read."""
        stated = model = lifted(before, request)
        reasons: tuple[str, ...] = ()
        while True:
            try:
                return _Rewriting(model, request).finish(stated, reasons)
            except _NeedsRule as why:
                own = model.waits & is_users(model)
                model = with_affine_rule(model, own if own.any() else model.waits)
                reasons = reasons or (f"the second stage follows an affine rule, since {why}",)

    @property
    def reasons(self) -> list[str]:
        """Why the new model may be stricter than the old; none if it is exact."""
        return list(dict.fromkeys([*self.approximations, *self.chances.approximations]))

    def point_before(self, x: Array) -> Array:
        """A point of the new model as one of `rewrite.model`, with the variables that wait at 0."""
        before = self.rewrite.model
        return staged_point(before, self.rewrite.builder.places, x, before.uncertainty.nominal)

    def decisions(self, x: Array) -> tuple[Array, Array] | None:
        """If the second stage was copied: all parameters in each scenario, and the point of `rewrite.model` there."""
        if self.copies is None:
            return None
        before = self.rewrite.model
        scenarios = np.tile(before.uncertainty.nominal, (len(self.copies.points), 1))
        scenarios[:, self.copies.numbers] = self.copies.points
        points = np.tile(self.point_before(x), (len(scenarios), 1))
        points[:, before.waits] = x[self.model.basis.variable_of_column[self.copies.columns]]
        return scenarios, points

    def whole_conflict(self, names: Sequence[str]) -> tuple[str, ...]:
        """A conflict of the new model, with the rows and bounds of the second stage that have lost their names there.

        A copy's bounds have no names at all, so each one that works against a row of the conflict is listed.
        """
        model = self.stated
        if self.eliminated is not None and not self.approximations:
            leading = leading_sources(model, self.eliminated)
            more = made_of(model, self.eliminated.weights[np.flatnonzero([own.name in names for own in leading])])
            return tuple(dict.fromkeys([*names, *more]))
        entries = model.coefficients
        inside = np.array([source.name in names for source in model.sources])[entries.row]
        variable = model.basis.variable_of_column[entries.column]
        has_sign = (entries.parameter < 0) & ~model.equal[entries.row]
        curved = model.curved & bool((inside & (variable < 0) & model.columns_using(model.waits)[entries.column]).any())
        sides = [
            np.union1d(variable[inside & (variable >= 0) & ~(has_sign & helps)], np.flatnonzero(curved))
            for helps in (entries.value < 0, entries.value > 0)
        ]
        return tuple(dict.fromkeys([*names, *bound_names(model, *(side[model.waits[side]] for side in sides))]))

    def relaxation(self, atoms: Atoms | None) -> Model | None:
        """A model whose optimum is no worse than the true one, or None if none is known.

        If the objective was approximated, it is taken under `atoms`: one distribution of all the parameters.
        """
        stated = self.stated
        if not self.approximations:
            return _Rewriting(stated, self.rewrite.request, relaxed=True).finish(stated, ()).model
        by_jensen = any(isinstance(vector.distribution, Gaussian) for vector in self.rewrite.vectors)
        rewriting = _Rewriting(stated, self.rewrite.request, relaxed=True, atoms=atoms)
        if atoms is None or (stated.nominal[OBJECTIVE] and rewriting.staged[OBJECTIVE]):
            return None
        if by_jensen and (linear_stage(stated, stated.waits) is None or rewriting.nonlinear.any()):
            return None  # the cost need not be convex in the parameters, so its value at the mean says nothing
        return rewriting.finish(stated, ()).model


class _Rewriting(RandomRows):
    """With `relaxed`, chance constraints keep only what is necessary. The objective is taken under any `atoms`."""

    def __init__(self, model: Model, request: Request, relaxed: bool = False, atoms: Atoms | None = None) -> None:
        super().__init__(model, request)
        self.relaxed = relaxed
        self.atoms = atoms
        self.constraints = np.arange(len(model.equal)) != OBJECTIVE
        self.stage_rows = np.flatnonzero(self.staged & self.constraints & (self.chance == 0) & ~model.nominal)
        self.copies: ScenarioCopies | None = None
        self.eliminated: Combinations | None = None

    def finish(self, stated: Model, reasons: tuple[str, ...]) -> Expectations:
        model = self.model
        self.builder.add_row({}, model.sources[OBJECTIVE], nominal=model.nominal[OBJECTIVE])
        entries = self._entries_without_second_stage()
        vector = self._scenarios()
        if self.atoms is None:
            self._check_stage(has_tree=vector is not None and bool(self.is_random.all()))
        if vector is not None:
            self.copies = ScenarioCopies(self, vector.numbers, vector.distribution.member.points)
            copied = self.copies.of(self.old.take(self.stage_rows))
            count = len(self.copies.columns)
            self.program.require(copied, np.tile(model.equal[self.stage_rows], count))
            self.name_rows([model.sources[row] for row in self.stage_rows.tolist()] * count)
            cases = [self._over_scenarios(vector, np.array([OBJECTIVE]), self.request.level)]
        else:
            cases = self._by_pieces()
        objective = self._minimize(cases)

        chances = ChanceRows()
        if vector is not None and self.atoms is None:
            for rows in [] if self.relaxed else entries:
                case = self._over_scenarios(vector, rows, float(self.chance[rows[0]]))
                chance.require_cases(self, [case], chance.source_of(self, rows), chances)
                chances.approximations.append(chance.BY_CVAR)
        else:
            entries = [rows for rows in entries if self.atoms is None or not self.nonlinear[rows].any()]
            self._refuse_nonlinear(join(entries, int))
            chances = chance.require_chances(self, entries, self._terms_of, self.relaxed)

        keep_on_supports(self, np.flatnonzero(self.constraints & ~self.staged & (self.chance == 0)))
        self.write()
        new = self.builder.finish()
        if self.copies is not None:  # a maximum that could not be lifted may be certain now. No variable or row moves.
            new = lift_maxima(new, may_wait=False, may_branch=self.request.may_branch)
        return Expectations(
            stated=stated,
            rewrite=self,
            model=new,
            objective=objective,
            chances=chances,
            approximations=(*reasons, *(case.approximation for case in cases if case.approximation)),
            unbounded=frozenset(self.unbounded),
            copies=self.copies,
            eliminated=self.eliminated,
        )

    # Which way the second stage goes

    def _entries_without_second_stage(self) -> list[Array]:
        """The chance constraints' rows. A relaxation drops those that hold a second-stage variable of the user's."""
        model = self.model
        entries = chance.entries_in_chance(self)
        for rows in entries:
            if model.equal[rows].any():
                raise InputError(
                    f"'{model.sources[rows[0]].name}' is an equality, which under this distribution cannot be a "
                    "chance constraint. Take it out of chance, or give it a tolerance as a constraint with two sides."
                )
        users = model.columns_using(model.waits & is_users(model))
        if not entries or not users.any():
            return entries
        holds = rows_using(model, columns=users)
        plain = [rows for rows in entries if not (holds[rows].any() or holds[self._defining_rows(rows)].any())]
        if len(plain) < len(entries) and self.atoms is None:
            raise _NeedsRule("a chance constraint holds it")
        return plain

    def _defining_rows(self, rows: Array) -> Array:
        """The rows that keep the variables of `ps.maximum` in these rows above their pieces, and so on."""
        model = self.model
        if not self.staged[rows].any():
            return rows[:0]
        table = model.certain[:, model.basis.variable_columns[model.waits & ~is_users(model)]]
        helpers = np.flatnonzero(self.staged & (np.array([source.sign for source in model.sources]) == 0))
        found = rows[:0]
        while True:
            used = (table[np.append(rows, found)] > 0).sum(axis=0) > 0
            more = helpers[(table[helpers] < 0) @ used > 0]
            if len(more) == len(found):
                return found
            found = more

    def _check_stage(self, has_tree: bool) -> None:
        """A tree of all parameters gives a policy for several stages. Beside a set it would be only part of one."""
        model = self.model
        if (self.staged & model.nominal).any():
            raise _NeedsRule("it is also taken at the nominal values")
        if not has_tree and not sees_its_rows(model, model.waits, self.stage_rows):
            raise _NeedsRule("it does not see all of the parameters")

    def _scenarios(self) -> RandomVector | None:
        """All random parameters as one finite distribution, if the second stage can be copied for its scenarios."""
        model = self.model
        if self.atoms is not None:
            finite = Finite(self.atoms.points, self.atoms.probabilities)
            return RandomVector(distribution=finite, numbers=np.arange(finite.dim))
        ordinary = rows_using(model, parameters=~self.is_random, columns=nonlinear_in(model, ~self.is_random))
        if model.waiting and (ordinary[self.stage_rows].any() or self._waits_for_ordinary()):
            return None
        # With a wider support, a second stage must also be feasible between the samples.
        can_fail = (model.waits & is_users(model)).any() or any(model.sources[row].sign for row in self.stage_rows)
        given = [vector.distribution for vector in self.vectors]
        parts = [own.finite if isinstance(own, Wasserstein) and not can_fail else own for own in given]
        finite_parts = [own for own in parts if isinstance(own, Finite)]
        if len(finite_parts) < len(parts):
            return None
        numbers = join([vector.numbers for vector in self.vectors], int)
        if len(parts) == 1:
            return RandomVector(distribution=finite_parts[0], numbers=numbers)
        known = all(isinstance(own.probabilities, np.ndarray) for own in finite_parts)
        if not known or math.prod(len(own.points) for own in finite_parts) > MOST_SCENARIOS:
            return None
        joint = independent([own.member for own in finite_parts])
        return RandomVector(distribution=Finite(joint.points, joint.probabilities), numbers=numbers)

    def _waits_for_ordinary(self) -> bool:
        """Whether a term of the objective holds both a waiting variable and an ordinary parameter."""
        keys = self.old.take(np.array([OBJECTIVE])).column
        return bool((self.waiting_columns[keys % STRIDE] & self._was_ordinary(keys)).any())

    def _was_ordinary(self, keys: Array) -> Array:
        """Which keys over the old basis depend on a parameter that is not random."""
        return (
            np.append(False, ~self.is_random)[keys // STRIDE] | nonlinear_in(self.model, ~self.is_random)[keys % STRIDE]
        )

    # The objective

    def _over_scenarios(self, vector: RandomVector, rows: Array, level: float) -> Case:
        """The risk of the largest of some rows."""
        copies, finite = self.copies, vector.distribution
        assert copies is not None and isinstance(finite, Finite)
        old = self.old.take(rows)
        varies = copies.varies(old.column) | (len(rows) > 1)
        value = self.renewed(old.where(~varies)).into(np.zeros(len(rows), np.int64), 1)
        if not varies.any():
            return Case(value=value)
        losses = copies.of(old.where(varies))
        if len(rows) > 1:
            heights = self.program.variables(len(finite.points))
            self.program.require(losses - heights.take(np.repeat(np.arange(heights.count), len(rows))))
            losses = heights
        risk = finite.risk_of_outcomes(self.program, losses, level)
        is_sum = not level and isinstance(finite.probabilities, np.ndarray)
        apart = not is_sum and self.atoms is None and self._was_ordinary(old.column[varies]).any()
        return Case(
            value=value + risk.value,
            parts=(Part(vector=vector, risk=risk),),
            approximation="the ordinary parameters take their worst values in each scenario apart" * bool(apart),
        )

    def _by_pieces(self) -> list[Case]:
        model = self.model
        level = self.request.level
        self._refuse_nonlinear(np.append(OBJECTIVE, self.stage_rows))
        terms = [self.rest(np.array([OBJECTIVE]))]
        if model.waiting:
            stage = linear_stage(model, model.waits)
            if stage is None:
                raise _NeedsRule("it is integer or nonlinear, or is multiplied by a parameter")
            found = eliminate(stage, self.stage_rows, OBJECTIVE, MOST_COMBINATIONS)
            most = min(vector.distribution.most_pieces for vector in self.vectors)
            if found is None or (
                np.bincount(found.term).max(initial=0) > most and (model.waits & is_users(model)).any()
            ):
                return [self._by_rule_for_each_sample(stage)]
            if found.rows.count:
                require_on_supports(self, self._combined(found.rows), found.equal, leading_sources(model, found.rows))
            self.eliminated = found.rows
            terms += self._terms(found)
        try:
            return cases_of(self, terms, level)
        except InputError as fault:
            raise InputError(f"objective '{model.sources[OBJECTIVE].name}': {fault}") from None

    def _by_rule_for_each_sample(self, stage: LinearStage) -> Case:
        model = self.model
        ball = self.vectors[0].distribution
        if len(self.vectors) > 1 or not isinstance(ball, Wasserstein):
            raise _NeedsRule("it is too large to eliminate")
        ends = np.append(model.variables.upper[stage.places], -model.variables.lower[stage.places])
        finite = np.flatnonzero(np.isfinite(ends))
        identity = sp.eye_array(len(stage.places))
        bounds = sp.csr_array(sp.vstack([identity, -identity]))[finite]
        cost = self.rest(np.array([OBJECTIVE]))
        ordinary = self.is_ordinary(cost.column)
        rows = Sums.stacked([self.rest(self.stage_rows), constants(-ends[finite]), cost.where(~ordinary)])
        risk = ball.risk_by_rules(
            self.program,
            Pieces.of(rows, self.vectors[0].numbers),
            sp.csr_array(sp.vstack([stage.table[self.stage_rows], bounds, stage.table[[OBJECTIVE]]])),
            np.append(model.equal[self.stage_rows], np.zeros(len(finite), bool)),
            self.request.level,
        )
        parts = (Part(vector=self.vectors[0], risk=risk),)
        return Case(value=risk.value + cost.where(ordinary), parts=parts, approximation=risk.approximation)

    def _minimize(self, cases: Sequence[Case]) -> dict[int, Case]:
        value = cases[0].value
        numbers = [-1]
        if len(cases) > 1:
            value = self.program.variables(1)
            above = repeated(value, len(cases))
            numbers = self.program.require(Sums.stacked([case.value for case in cases]) - above).tolist()
        self.name_rows(self.model.sources[OBJECTIVE])
        self.builder.add_entries(value.row, value.column, value.value)
        return dict(zip(numbers, cases))

    # Sums of maxima

    def _terms_of(self, row: int) -> list[Sums]:
        rows = np.array([row])
        if not self.staged[row]:
            return [self.rest(rows)]
        defining = self._defining_rows(rows)
        self._refuse_nonlinear(defining)
        stage = linear_stage(self.model, self.model.waits & ~is_users(self.model))
        found = None if stage is None else eliminate(stage, defining, row, MOST_COMBINATIONS)
        if found is None:
            raise InputError(f"the maxima in chance constraint '{self.model.sources[row].name}' have too many pieces.")
        return [self.rest(rows), *self._terms(found)]

    def _terms(self, found: Projection) -> list[Sums]:
        pieces = self._combined(found.pieces)
        counts = np.bincount(found.term)
        return [pieces.take(np.arange(end - count, end)) for end, count in zip(np.cumsum(counts), counts)]

    def _combined(self, combinations: Combinations) -> Sums:
        weights = combinations.weights
        old = (self.old.take(weights.indices) * weights.data).into(row_numbers(weights), combinations.count)
        return (self.renewed(old) + constants(combinations.constants)).merged()

    def _refuse_nonlinear(self, rows: Array) -> None:
        for row in rows[self.nonlinear[rows]]:
            raise InputError(
                f"'{self.model.sources[row].name}' is neither affine in the random parameters nor convex and piecewise "
                "affine, so its risk has no finite counterpart. Use ps.maximum where less is better, ps.minimum where "
                "more is, no product with another uncertain parameter, and no quadratic decision rule. Or use "
                "scenarios: ps.Wasserstein(samples, 0) and ps.Scenarios(points, probabilities=) take any function."
            )
