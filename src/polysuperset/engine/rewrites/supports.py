"""Rows that must hold wherever the random parameters can lie.

Each pair's `region` is its support, or a bounded part of it with the same affine hull. So a row over a bounded support
stays as it is, and so does an affine equality. An inequality over an unbounded one is extended by its distribution.
"""

from collections.abc import Sequence

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.pieces import Pieces
from polysuperset.engine.model.model import Source
from polysuperset.engine.model.second_stage import nonlinear_in, rows_using
from polysuperset.engine.rewrites.random_rows import RandomRows
from polysuperset.errors import InputError


def keep_on_supports(rewrite: RandomRows, rows: Array) -> None:
    """Copy some of the model's rows, in which nothing waits."""
    model = rewrite.model
    endless = model.uncertainty.is_unbounded
    nonlinear = rows_using(model, columns=nonlinear_in(model, endless))
    for row in rows[nonlinear[rows]]:
        raise InputError(
            f"'{model.sources[row].name}' is not affine in random parameters whose support is unbounded, so it "
            "cannot be proven on all of it. Give the distribution a bounded support."
        )
    extended = rows_using(model, parameters=endless)[rows] & ~model.equal[rows]
    rewrite.builder.copy_rows(rows[~extended], rewrite.same)
    if len(rows := rows[extended]):
        require_on_supports(rewrite, rewrite.rest(rows), model.equal[rows], [model.sources[row] for row in rows])


def require_on_supports(rewrite: RandomRows, rows: Sums, equal: Array, sources: Sequence[Source]) -> None:
    """Add rows over the new basis, which are affine in the random parameters."""
    chosen = np.flatnonzero(~equal)
    sides = rows.take(chosen)
    for vector in rewrite.vectors:
        pieces = Pieces.of(sides, vector.numbers)
        using = np.unique(pieces.slopes.row // pieces.dim)
        if len(using) and not vector.distribution.is_bounded:
            extension = vector.distribution.extend(rewrite.program, pieces.take(using))
            owners = chosen[using[extension.owners]]
            rewrite.name_rows([sources[row]._replace(sign=0.0) for row in owners.tolist()])
            rewrite.unbounded.update(sources[row].name for row in np.unique(owners).tolist())
            if extension.rows is not None:
                sides = sides.where(~np.isin(sides.row, using)) + extension.rows.into(using, sides.count)
    rewrite.program.require(rows.where(equal[rows.row]) + sides.into(chosen, rows.count), equal)
    rewrite.name_rows(list(sources))
