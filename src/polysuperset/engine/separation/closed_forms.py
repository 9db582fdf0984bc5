"""Maxima that follow from a function's shape, for any number of parameters. It must use no implicit state."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra import facts
from polysuperset.engine.algebra.extension import enclose
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.symbolic import Batch
from polysuperset.engine.algebra.tape import Step, Tape, Unsupported
from polysuperset.engine.arrays import Array
from polysuperset.engine.separation.domain import Domain
from polysuperset.engine.separation.polynomials import Polynomial, expand
from polysuperset.engine.separation.problem import SeparationProblem

MOST_VERTICES = 70_000  # a box of 16 parameters
BISECTIONS = 64  # in logarithms, enough for every digit


class Maximum(NamedTuple):
    upper_bound: float = math.inf
    candidate: Array | None = None  # where it may be attained


def closed_form(problem: SeparationProblem, best: Array) -> Maximum:
    """`best` is the highest point known, over the domain's parameters. Monotone outer functions are peeled off."""
    domain = problem.domain
    lower, upper = domain.box
    if len(problem.implicit) or not len(lower):
        return Maximum()
    whole = replace(problem.tape, inputs=len(lower), outputs=problem.tape.outputs[:1])
    place, sign = _peeled(whole)
    inner = replace(whole, steps=(*whole.steps, Step("scale", (place,), sign)), outputs=(len(whole.steps),))
    low, high, undefined = enclose(replace(inner, outputs=inner.outputs + whole.outputs), lower[None], upper[None])
    if undefined.any():
        return Maximum()
    bound, candidate = _of_inner(inner, domain, best)
    ends = np.sort(sign * np.array([low[0, 0], max(low[0, 0], np.fmin(bound, high[0, 0]))]))
    return Maximum(enclose(whole.with_input_at(place), *ends[:, None, None]).high.item(), candidate)


def _peeled(tape: Tape) -> tuple[int, float]:
    """The innermost step through which alone the output varies, and 1 if it rises with that or -1 if it falls."""
    place = tape.outputs[0]
    rising = True
    while True:
        step = tape.steps[place]
        varying = [operand for operand in step.operands if tape.steps[operand].operation != "constant"]
        function = FUNCTIONS.get(step.operation)
        monotone = step.operation in ("add", "scale") or (function is not None and function.trend == "rising")
        if len(varying) != 1 or not (monotone or (step.operation == "power" and step.number % 1)):
            break
        rising ^= step.number < 0
        place = varying[0]
    return place, 1.0 if rising else -1.0


def _of_inner(tape: Tape, domain: Domain, best: Array) -> Maximum:
    bound = math.inf
    convex = False
    concave = False
    with suppress(Unsupported):
        polynomial = expand(tape, *domain.box)
        bound = polynomial.upper_bound
        if polynomial.degree <= 1:
            concave = True
        elif polynomial.degree == 2:
            if len(domain.parts) == 1 and (ellipsoid := domain.parts[0].region.ellipsoid) is not None:
                return _over_ellipsoid(polynomial, *ellipsoid)
            bends = np.linalg.eigvalsh(polynomial.quadratic()[2])
            noise = tolerances.INTERVAL_NOISE * abs(bends).max()
            convex = bends[0] >= -noise
            concave = bends[-1] <= noise
    if not (convex or concave) and len(best) > tolerances.FEW_PARAMETERS:
        known = facts.of_tape(tape, *domain.box)[0]
        convex = bool(known.convex[0])
        concave = bool(known.concave[0])

    u = ca.SX.sym("u", len(best))
    if concave and domain.has_support:  # it lies below its tangent
        function = tape.symbolic(u)
        [[value]], [gradient] = Batch(u, function, ca.gradient(function, u))(best[None])
        if np.isfinite(value) and np.isfinite(gradient).all():
            return Maximum(
                min(bound, value + domain.support_value(gradient) - gradient @ best), domain.support(gradient)
            )
    if convex and (corners := domain.vertices(MOST_VERTICES)) is not None:
        heights = Batch(u, tape.symbolic(u))(corners)[0][:, 0]
        if np.isfinite(heights).all():
            return Maximum(float(heights.max()), candidate=corners[heights.argmax()])
    return Maximum(bound)


def _over_ellipsoid(polynomial: Polynomial, center: Array, factor: Array) -> Maximum:
    """The trust-region problem. Each multiplier above the largest curvature gives a bound, and the best is exact."""
    constant, gradient, hessian = polynomial.quadratic()
    radius = np.where(polynomial.radius > 0, polynomial.radius, np.inf)
    shift = (center - polynomial.center) / radius
    spread = factor / radius[:, None]
    constant += gradient @ shift + shift @ hessian @ shift / 2
    bends, axes = np.linalg.eigh(spread.T @ hessian @ spread)
    pull = axes.T @ spread.T @ (gradient + hessian @ shift)
    least = max(bends[-1], 0)
    gaps = least - bends
    high = np.linalg.norm(pull) + abs(bends).max()
    low = tolerances.ROUNDING * high
    for _ in range(BISECTIONS):
        extra = math.sqrt(low * high)
        if np.linalg.norm(pull / (gaps + extra)) > 1:
            low = extra
        else:
            high = extra
    v = pull / (gaps + high)
    bound = constant + (least + high + pull @ v) / 2
    if least > 0:  # go on to the boundary, along the axis of the largest curvature
        v[-1] = math.copysign(math.sqrt(max(0, 1 - v[:-1] @ v[:-1])), v[-1])
    return Maximum(float(bound), candidate=center + factor @ axes @ v)
