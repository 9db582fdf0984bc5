"""What a solve returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from polysuperset.engine.caching import cached
from polysuperset.engine.results import display, storage
from polysuperset.engine.results.loading import load_values
from polysuperset.engine.results.policy import Policy
from polysuperset.engine.results.scenarios import DecidingScenarios
from polysuperset.engine.results.status import Status, Termination
from polysuperset.engine.results.trace import Iterate
from polysuperset.errors import InputError


@dataclass(repr=False, eq=False)
class Result:
    """What `ps.solve` found. Values are in the model's own units and sense, and None or empty where unknown.

    Attributes:
        status: what is known of the model, a `Status`. Look at it first.
        message: the same in a sentence or two, for people.
        objective: the objective at the returned point: its worst case, unless `objective=` asked for something else.
        bound: a limit on the optimum from the other side.
        gap: the relative distance between `objective` and `bound`.
        certified: whether `bound`, or "infeasible", is proven globally.
        violation: an upper limit on the worst violation of any uncertain inequality, in its own units; 0 if all hold.
        worst_case: constraint name -> {parameter name -> value}. An uncertain objective goes by its name, and a bound
            by `x.lb` or `x.ub`. A ranged constraint reports its tighter side; an equality has no entry.
        solvers: the names of the solvers that ran.
        seconds: the time of the whole call.
        trace: an `Iterate` for each iteration, if `trace=True`.
        termination: why the solve stopped, a `Termination`.
        values: variable name -> value, for the variables that were solved for.
        duals: constraint name -> shadow price: the change in the objective for a unit more of the constraint's limit,
            as Pyomo's solvers give it. Integers are held at their values.
        conflict: if infeasible, the names of constraints and bounds that cannot all hold.
        shortfall: if infeasible, one of those constraints is violated by at least this, at any point.
        nominal_feasible: if infeasible, whether the model is feasible at the parameters' current values.
        solver_trees: the solvers on whose branch-and-bound trees some proof rests. We cannot check a tree.
    """

    status: Status
    message: str
    objective: float | None
    bound: float | None
    gap: float | None
    certified: bool
    violation: float | None
    worst_case: dict[str, dict[str, float]]
    solvers: tuple[str, ...]
    seconds: float
    trace: list[Iterate] = field(default_factory=list)
    termination: Termination = Termination.STALLED
    values: dict[str, float] = field(default_factory=dict)
    duals: dict[str, float] = field(default_factory=dict)
    conflict: tuple[str, ...] = ()
    shortfall: float | None = None
    nominal_feasible: bool | None = None
    solver_trees: tuple[str, ...] = ()
    _history: list[dict[str, Any]] = field(default_factory=list)
    _policy: Policy = field(default_factory=Policy)
    _scenarios: DecidingScenarios = field(default_factory=DecidingScenarios)
    _request: dict[str, Any] = field(default_factory=dict)  # for random parameters: the CVaR's level, and the chances

    @cached
    def history(self) -> pd.DataFrame:
        """A row for each iteration."""
        return pd.DataFrame(self._history, columns=list(storage.HISTORY))

    @property
    def iterations(self) -> int:
        """The number of rows in `history`."""
        return len(self._history)

    @property
    def scenarios(self) -> pd.DataFrame:
        """The parameter values that decided the answer, a row each.

        They are the worst cases of the objective and of the binding constraints, by name; or the scenarios that a
        second stage was solved for, the worst first; or the worst distribution, with a `probability` column. A set
        that a constraint does not use is at its nominal values, and what it does not use of a large set is NaN.
        """
        return self._scenarios.table()

    @property
    def rules(self) -> dict[str, dict[tuple[str, ...], float]]:
        """Second-stage variable -> {the parameters that are multiplied -> coefficient}. The constant has the key ().

        So `2 + 0.5 u[0]` is `{(): 2.0, ("u[0]",): 0.5}`. A second stage that was solved exactly has no rules.
        """
        policy = self._policy
        if policy.second_stage is not None and not policy.rules and policy.second_stage.named:
            raise InputError(
                "this result has no rules, since its second stage is solved for each value of the parameters. "
                'Use result.policy, or solve with decision_rule="affine".'
            )
        return policy.expanded()

    def policy(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """variable name -> value, once the parameters are known: the second stage decided, and the states solved for.

        A parameter that is not named keeps the value that it had in the solve.
        """
        if not hasattr(parameters, "items"):
            raise InputError("policy takes a dictionary from the parameters' names to their values.")
        by_name = {getattr(key, "name", key): value for key, value in parameters.items()}  # a ComponentMap serves too
        row = self.policy_table(pd.DataFrame([by_name], index=[0])).iloc[0]
        for name in row.index[row.isna()]:
            if self._policy.second_stage is not None:
                raise InputError("no feasible second stage was found at these parameters. Are they in the set?")
            raise InputError(f"no value of the state '{name}' solves its equations at these parameters.")
        return row.to_dict()

    def policy_table(self, parameters: Any) -> pd.DataFrame:
        """The same for the rows of a DataFrame, or an array of all parameters. What has no solution is NaN."""
        self._require_point()
        if not isinstance(parameters, pd.DataFrame):
            names = list(self._policy.parameters)
            try:
                parameters = pd.DataFrame(parameters, columns=None if isinstance(parameters, Mapping) else names)
            except (TypeError, ValueError):
                raise InputError(f"policy_table takes a DataFrame, or an array with {len(names)} columns.") from None
        return self._policy.table(self.values, parameters)

    def load_into(self, model: Any) -> None:
        """Write `values` into the variables of the same names, and `duals` into a `dual` Suffix if there is one."""
        self._require_point()
        load_values(model, self.values, self.duals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the trace as JSON, which `load_result` opens. An existing file is replaced whole."""
        storage.write({own.name: getattr(self, own.name) for own in fields(self)}, path)

    def plot(self, ax: Any = None) -> Any:
        """Draw the objective and the bound against the iteration; return the axes."""
        from polysuperset.engine.results.plotting import plot_bounds  # Matplotlib is slow to import

        return plot_bounds(self, ax)

    def _require_point(self) -> None:
        if self.objective is None:
            raise InputError(f"the result has no point, since its status is {self.status!r}.")

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a file that `Result.save` wrote. Reading it runs no code.

    Args:
        path: the JSON file, from this release or an earlier one.
    """
    return Result(**storage.read(path))
