"""How much uncertainty a model can stand."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

from polysuperset.engine.api.driver import solve
from polysuperset.engine.api.snapshot import restoring
from polysuperset.engine.model.components import check_model
from polysuperset.engine.model.pair_reading import read_uncertainty, scaled
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.errors import InputError

LARGEST_FACTOR = 1e6  # a model that stands this is taken to stand any
SMALLEST_FACTOR = 1e-6  # one that does not stand this is taken to stand none
STEP = 10.0  # between the factors tried until the answer is bracketed
# Solves at the very edge of feasibility are often undecided. A proof this share above the answer is close enough.
EDGE = 1e-3


def largest_scale(model: Any, uncertainty: Any, *, precision: float = 1e-5, **options: Any) -> float:
    """The largest factor by which all the sets can be scaled about their centres, with the model still feasible.

    The factor is found by bisection, and a solve has shown it to be feasible. It is
    `inf` if 1e6 is feasible, and 0 if 1e-6 is not. A warning says so if undecided solves leave room for a larger one.

    Args:
        model: a ConcreteModel. It is left as it was.
        uncertainty: pairs (parameters, set), as for `solve`.
        precision: the relative width at which the bisection stops.
        **options: for each call of `solve`, such as `second_stage` or `time_limit`.
    """
    if isinstance(precision, bool) or not isinstance(precision, numbers.Real) or not 1e-12 <= float(precision) < 1:
        raise InputError(f"precision must be a number from 1e-12 up to 1, such as 1e-3, not {precision!r}.")
    check_model(model)
    stated = read_uncertainty(model, uncertainty)
    if not stated.pairs:
        raise InputError("uncertainty is empty, so there is nothing to scale. List a (parameters, set) pair.")
    if stated.is_random.any():
        raise InputError(
            f"'{stated.names[stated.is_random.argmax()]}' is random, and largest_scale scales only sets. "
            "Solve for several radii or probabilities instead, or pass the distribution's support as a set."
        )
    verdicts: dict[float, str] = {}  # factor -> "feasible", "infeasible", or why it is undecided

    def is_feasible(factor: float) -> bool:
        grown = scaled(stated, factor)
        try:
            verdicts[factor] = _verdict(model, grown, options)
        except InputError as error:  # a larger set may leave the domain of one of the model's functions
            if factor <= 1:
                raise
            verdicts[factor] = str(error)
        return verdicts[factor] == "feasible"

    largest = _search(is_feasible, 1.0, precision)
    if largest == 0 and not is_feasible(0.0):
        if verdicts[0.0] == "infeasible":
            raise InputError("the model is infeasible even at the sets' centres, so no scale will do. Relax it.")
        warnings.warn(f"No scale was shown to be feasible, not even 0. {verdicts[0.0]}", stacklevel=2)
        return math.nan

    while True:
        close = max(largest * (1 + max(EDGE, 2 * precision)), SMALLEST_FACTOR)
        limit = min((factor for factor, verdict in verdicts.items() if verdict == "infeasible"), default=math.inf)
        if limit <= close:
            return largest
        if close in verdicts or not is_feasible(close):
            break
        largest = _search(is_feasible, 2 * close, precision, feasible=close)  # an undecided solve had misled it
    if verdicts[close] != "infeasible":
        proven = f"{limit:.6g} is the least proven infeasible" if limit < math.inf else "none is proven infeasible"
        doubt = f"The scale {largest:.6g} is feasible, but a larger one may be: {proven}."
        warnings.warn(f"{doubt} At {close:.6g}: {verdicts[close]}", stacklevel=2)
    return largest


def _verdict(model: Any, uncertainty: Uncertainty, options: dict[str, Any]) -> str:
    with restoring(model):
        result = solve(model, uncertainty, **options)
    if result.termination == "interrupted":
        raise KeyboardInterrupt
    if result.status in ("optimal", "feasible", "unbounded"):
        return "feasible"
    return "infeasible" if result.status == "infeasible" else result.message


def _search(is_feasible: Callable[[float], bool], factor: float, precision: float, feasible: float = 0.0) -> float:
    """The largest factor found feasible, trying `factor` first, and given one that is `feasible` already."""
    failed = math.inf
    while True:
        if is_feasible(factor):
            feasible = factor
        else:
            failed = factor
        if feasible >= LARGEST_FACTOR:
            return math.inf
        if failed <= max(feasible * (1 + precision), SMALLEST_FACTOR):
            return feasible
        if failed == math.inf:
            factor = min(feasible * STEP, LARGEST_FACTOR)
        elif feasible == 0:
            factor = max(failed / STEP, SMALLEST_FACTOR)
        else:
            factor = math.sqrt(feasible * failed)
