"""Uncertainty sets, a file for each, over the `geometry` that they share. They know nothing of models."""

from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.sets import scaled, wrapped  # noqa: F401 (they register themselves with UncertaintySet)
from polysuperset.engine.sets.base import UncertaintySet, as_set
from polysuperset.engine.sets.box import Box
from polysuperset.engine.sets.budget import Budget
from polysuperset.engine.sets.conic import Conic
from polysuperset.engine.sets.cuts import register_cut
from polysuperset.engine.sets.divergence import Divergence
from polysuperset.engine.sets.ellipsoid import Ellipsoid
from polysuperset.engine.sets.fitting import fit_box, fit_ellipsoid
from polysuperset.engine.sets.norm_ball import NormBall
from polysuperset.engine.sets.polytope import Polytope
from polysuperset.engine.sets.psd import PSD
from polysuperset.engine.sets.pyros_sets import translate
from polysuperset.engine.sets.scenarios import Scenarios
from polysuperset.engine.sets.smooth import Smooth

__all__ = [
    "PSD",
    "Box",
    "Budget",
    "Conic",
    "Constraints",
    "Divergence",
    "Ellipsoid",
    "NormBall",
    "Polytope",
    "Scenarios",
    "Smooth",
    "UncertaintySet",
    "as_set",
    "fit_box",
    "fit_ellipsoid",
    "register_cut",
    "translate",
]
