"""Which rows of a `Model` hold its second stage, whether that is linear, and whether it is one stage or several."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from polysuperset.engine.arrays import Array, Matrix, matrix, row_numbers
from polysuperset.engine.model.model import OBJECTIVE, Model


def following(model: Model) -> Array:
    """The variables that follow the parameters: those that wait, and the states."""
    return model.waits | model.variables.state


def rows_using(
    model: Model, variables: Array | None = None, parameters: Array | None = None, columns: Array | None = None
) -> Array:
    """The rows that depend on a marked variable, in which a marked parameter is a factor, or with a marked column."""
    if not any(marks is not None and marks.any() for marks in (variables, parameters, columns)):
        return np.zeros(len(model.equal), bool)
    entries = model.coefficients
    marked = np.zeros(len(entries.row), bool)
    if variables is not None:
        marked |= model.columns_using(variables)[entries.column]
    if parameters is not None:
        marked |= np.append(parameters, False)[entries.parameter]
    if columns is not None:
        marked |= columns[entries.column]
    return np.bincount(entries.row[marked], minlength=len(model.equal)) > 0


def nonlinear_in(model: Model, parameters: Array) -> Array:
    """The columns that hold a marked parameter inside a nonlinear term."""
    return model.columns_using(np.append(parameters, False)[model.variables.parameter])


def staged_point(model: Model, places: Array, x: Array, u: Array) -> Array:
    """The point x of a rewrite as one of the `model`, at the parameters u. A variable whose place is -1 gets 0."""
    own = np.where(places >= 0, x[places], 0.0)
    numbers = model.variables.parameter
    own[numbers >= 0] = u[numbers[numbers >= 0]]
    return model.definitions.settle(model.basis, own)[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearStage:
    """Some of a model's variables, which enter its rows with constant coefficients: fixed recourse."""

    model: Model
    places: Array  # in x
    table: Matrix  # a row for each of the model's rows, and a column for each of the variables


def linear_stage(model: Model, marked: Array, rows: Array | None = None, integer: bool = False) -> LinearStage | None:
    """None if a marked variable enters one of the `rows` in another way, or is an integer and none may be."""
    places = np.flatnonzero(marked)
    columns = model.basis.variable_columns[places]
    entries = model.coefficients
    other = model.columns_using(marked)[entries.column] & (~np.isin(entries.column, columns) | (entries.parameter >= 0))
    if (other if rows is None else other & rows[entries.row]).any():
        return None
    if not integer and model.variables.integer[places].any():
        return None
    table = sp.csr_array(model.certain[:, columns])
    table.eliminate_zeros()
    return LinearStage(model=model, places=places, table=table)


def sees_its_rows(model: Model, marked: Array, rows: Array) -> bool:
    """Whether each waiting variable sees every parameter of its block. If not, the model has several stages.

    A block is made of those `rows` that share marked variables, and of the parameters that multiply them in the cost.
    """
    varying = set(model.uncertainty.varying)
    if all(map(varying.issubset, set(model.waiting.values()))):
        return True
    entries = model.coefficients
    variable = model.basis.variable_of_column[entries.column]
    plain = (variable >= 0) & marked[variable]
    own = np.isin(entries.row, rows)
    in_cost = entries.row == OBJECTIVE
    curved = (model.columns_using(marked)[entries.column] & (own | in_cost)) | (
        model.varying_columns[entries.column] & own
    )
    if (curved & ~plain).any():
        return False
    count = len(marked)
    block = components(variable[own & plain], count + entries.row[own & plain], count + len(model.equal))
    used = (own | (plain & in_cost)) & (entries.parameter >= 0)
    needed = defaultdict(set)
    for label, number in zip(block[np.where(own, count + entries.row, variable)[used]], entries.parameter[used]):
        needed[label].add(number)
    return all((needed[block[k]] & varying).issubset(sees) for k, sees in model.waiting.items())


def blocks(pattern: Matrix) -> Array:
    """A label for each row, and then for each column. Those that a chain of entries links have the same one."""
    return components(row_numbers(pattern), pattern.shape[0] + pattern.indices, sum(pattern.shape))


def components(starts: Array, ends: Array, count: int) -> Array:
    """A label for each node of the graph with these edges. Nodes that are connected have the same one."""
    return connected_components(matrix(np.ones(len(starts)), starts, ends, (count, count)), directed=False)[1]
