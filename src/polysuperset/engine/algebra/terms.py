"""Sums of terms, and the table that gives each distinct variable and nonlinear term its column of the basis."""

import math
from collections import defaultdict
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.basis import Basis, Block, Definitions, Norms
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.templates import Operation, Shape, template_of
from polysuperset.engine.arrays import Array, Matrix, join, matrix

LARGEST_TERM = 100  # operations in one nonlinear term, before its operand becomes a variable of its own

# A sum of terms maps STRIDE * (1 + parameter) + column to a coefficient.
# So keys below STRIDE have no uncertain parameter as a factor, and key 0 is the constant.
Terms = dict[int, float]
STRIDE = 1 << 32
# While a row is being read, a long sum of parameters counts as one more parameter: a bundle. Its keys begin here.
FIRST_BUNDLE = STRIDE << 28


class Node(NamedTuple):
    """An expression, as the number of its shape with the variables and constants that fill it."""

    shape: int
    variables: tuple[int, ...]
    constants: tuple[float, ...]


def is_constant(terms: Terms) -> bool:
    return len(terms) == (0 in terms)


def is_uncertain(terms: Terms) -> bool:
    return bool(terms) and max(terms) >= STRIDE


def nonzero(terms: Terms) -> Terms:
    return terms if all(terms.values()) else {key: value for key, value in terms.items() if value}


def scaled(terms: Terms, factor: float) -> Terms:
    return {key: factor * value for key, value in terms.items()}


def add_constant(out: Terms, value: float) -> None:
    """0.1 + 0.2 - 0.3 must be zero, or scaling would blow the remainder up into a real term."""
    total = out.get(0, 0.0) + value
    out[0] = 0.0 if abs(total) < 2 * tolerances.ROUNDING * abs(value) else total


def accumulate(out: Terms, terms: Terms, factor: float, shift: int = 0) -> None:
    """Add factor * terms to `out`. A `shift` multiplies them by the parameter that has this key."""
    if not out and not shift and factor == 1:
        out.update(terms)
        return
    so_far = out.get
    for key, coefficient in terms.items():
        if shift:
            key += shift
        if key:
            out[key] = so_far(key, 0.0) + factor * coefficient
        else:
            add_constant(out, factor * coefficient)
    if not math.isfinite(factor):  # a NaN times nothing must still be found
        out[0] = math.nan


def as_matrix(rows: list[Terms], width: int) -> Matrix:
    """Sums that have no parameter as a factor, a row for each."""
    if not rows:
        return matrix([], [], [], (0, width))
    owner = np.arange(len(rows)).repeat(list(map(len, rows)))
    values = np.fromiter(chain.from_iterable(map(dict.values, rows)), float, len(owner))
    columns = np.fromiter(chain.from_iterable(rows), np.int64, len(owner))
    return matrix(values, owner, columns, (len(rows), width))


class TermTable:
    """Multiplies sums and applies functions to them, and collects the columns that this takes.

    An operand of more than `largest_term` operations becomes a defined variable. If that is infinite, none does.
    """

    def __init__(self, largest_term: float = LARGEST_TERM) -> None:
        self.largest_term = largest_term
        self.components: list[Any] = []  # what each variable stands for; None for one of our own
        self.variable_columns: list[int] = []
        self.component_columns: dict[int, int] = {}  # by the component's id
        self.parameter_variables: dict[int, int] = {}  # a parameter that enters nonlinearly -> its variable
        self.maxima: dict[int, tuple[Terms, ...]] = {}  # the column of each -> its pieces
        self._nodes = [Node(0, (), ())]  # of each column
        self._columns: dict[Any, int] = {}
        self._shapes: list[Shape] = [("variable", ())]
        self._operations = [1]  # in each shape
        self._shape_numbers: dict[tuple[Operation, tuple[int, ...]], int] = {}
        self._definitions: dict[int, Terms] = {}
        self._levels: dict[int, int] = {}
        self._affine_columns = {0}  # the constant, and the variables but for defined ones that are curved
        self._undefined_columns = {0}  # the constant, and the variables that have no definition
        self._squared: dict[int, Terms] = {}  # the column of a square -> its base
        self._multiplied: dict[int, tuple[Terms, Terms]] = {}  # the column of a product -> its factors
        self._norms: dict[int, list[Terms]] = {}
        self._bundles: dict[int, Terms] = {}  # by key
        self._bundle_keys: dict[tuple[tuple[int, float], ...], int] = {}

    def column_of(self, component: Any) -> int:
        """The column of one of the user's variables, which gets one if it has none yet."""
        if id(component) not in self.component_columns:
            self.component_columns[id(component)] = self.new_variable(component)
        return self.component_columns[id(component)]

    def new_variable(self, component: Any = None) -> int:
        """Return the column of a new variable."""
        column = len(self._nodes)
        self._nodes.append(Node(0, (len(self.components),), ()))
        self.components.append(component)
        self.variable_columns.append(column)
        self._affine_columns.add(column)
        self._undefined_columns.add(column)
        return column

    def new_variables(self, count: int) -> None:
        """Several of our own."""
        columns = range(len(self._nodes), len(self._nodes) + count)
        self._nodes += [Node(0, (place,), ()) for place in range(len(self.components), len(self.components) + count)]
        self.components += [None] * count
        self.variable_columns += columns
        self._affine_columns.update(columns)
        self._undefined_columns.update(columns)

    def has_columns_of(self, other: "TermTable") -> bool:
        """Whether each column means the same in both."""
        mine, theirs = (
            (list(map(id, own.components)), own.parameter_variables, own._shapes, own._nodes, own._definitions)
            for own in (self, other)
        )
        return mine == theirs

    def is_affine(self, terms: Terms) -> bool:
        return self._affine_columns.issuperset(terms)

    def define(self, terms: Terms) -> int:
        """The column of a variable that equals `terms`. It keeps the Hessian of f(long sum) sparse."""
        column = self._columns.setdefault((*terms, *terms.values()), len(self._nodes))
        if column == len(self._nodes):
            variable = len(self.components)
            deeper = () if self._undefined_columns.issuperset(terms) else terms.keys() - self._undefined_columns
            inputs = (used for inner in deeper for used in self._nodes[inner].variables)
            self._levels[variable] = 1 + max((self._levels.get(used, 0) for used in inputs), default=0)
            self._definitions[variable] = terms
            self.new_variable()
            self._undefined_columns.remove(column)
            if deeper and not self.is_affine(terms):
                self._affine_columns.remove(column)
        return column

    def multiply(self, left: Terms, right: Terms, factor: float, out: Terms) -> None:
        """Add factor * left * right to `out`, keeping a parameter as a factor wherever that is possible."""
        left = nonzero(left)
        right = nonzero(right)
        if is_constant(left) or is_uncertain(right):
            left, right = right, left
        if is_constant(right):
            accumulate(out, left, factor * right.get(0, 0.0))
            return
        if is_uncertain(right):
            right = self.without_factors(right)
            left = self.without_factors(left)
        groups: dict[int, Terms] = {}
        for key, coefficient in self._bundled(left).items():
            groups.setdefault(key - key % STRIDE, {})[key % STRIDE] = coefficient
        for parameter, group in groups.items():
            if is_constant(group):
                accumulate(out, right, factor * group[0], parameter)
            else:
                weight, column = self._product(group, right)
                out[parameter + column] = out.get(parameter + column, 0.0) + factor * weight

    def _bundled(self, terms: Terms) -> Terms:
        """The same sum, with its lone parameters as one bundle if they are many."""
        if len(terms) < tolerances.LEAST_BUNDLE:
            return terms
        lone = {key: value for key, value in terms.items() if 0 < key < FIRST_BUNDLE and not key % STRIDE}
        if len(lone) < tolerances.LEAST_BUNDLE:
            return terms
        bundle = self._bundle_keys.setdefault(tuple(lone.items()), FIRST_BUNDLE + STRIDE * len(self._bundles))
        self._bundles[bundle] = lone
        return {key: value for key, value in terms.items() if key not in lone} | {bundle: 1.0}

    def unbundled(self, terms: Terms) -> Terms:
        """The same sum with its bundles multiplied out. A long factor gets a variable first, so that m parameters
        times n variables take m + n terms."""
        if not self._bundles or max(terms, default=0) < FIRST_BUNDLE:
            return terms
        out: Terms = {}
        factors: dict[int, Terms] = defaultdict(dict)
        for key, value in terms.items():
            if key < FIRST_BUNDLE:
                out[key] = value
            elif value:
                column = key % STRIDE
                factors[key - column][column] = value
        for bundle, factor in factors.items():
            parameters = self._bundles[bundle]
            long = len(factor) >= tolerances.LEAST_BUNDLE and len(factor) * len(parameters) > self.largest_term
            if long and self.is_affine(factor) and all(map(math.isfinite, factor.values())):
                factor = {self.define(factor): 1.0}
            for column, value in factor.items():
                accumulate(out, parameters, value, column)
        return out

    def apply(self, operation: Operation, argument: Terms) -> int:
        """The column of a function or a power of `argument`, which is not constant and has no zero term."""
        argument = self.without_factors(argument)
        parts = None
        if operation == "abs":
            parts = [argument]
        elif operation == 0.5:
            argument = self._as_squares(argument)
            parts = self._bases(argument)
        column = self._column(operation, [self._node(argument)])
        if operation == 2:
            self._squared[column] = argument
        if parts is not None:
            self._norms[column] = parts
        return column

    def power(self, base: Terms, exponent: Terms) -> Terms:
        """base ** exponent. Raises ValueError or OverflowError if the two are constants for which it has no value."""
        base = nonzero(base)
        exponent = nonzero(exponent)
        if is_constant(exponent):
            number = exponent.get(0, 0.0)
            if is_constant(base) or not number:
                return {0: math.pow(base.get(0, 0.0), number)}
            return base if number == 1 else {self.apply(number, base): 1.0}
        if is_constant(base):
            # The least positive float stands for zero, whose power is likewise 1 at zero and vanishes beyond.
            scaled = nonzero({key: math.log(base.get(0, math.ulp(0))) * value for key, value in exponent.items()})
            return {self.apply("exp", scaled): 1.0} if scaled else {0: 1.0}
        # As exp(exponent * log(base)) it would lose a base of zero, and a negative one with a whole exponent.
        return {self._column("pow", [self._node(self.without_factors(terms)) for terms in (base, exponent)]): 1.0}

    def combine(self, operation: Operation, children: list[Terms], weights: list[float]) -> Terms:
        """One operation of a template, for `fold`. Raises as `power` does."""
        out: Terms = {}
        if operation == "sum":
            out[0] = weights[0]
            for weight, child in zip(weights[1:], children):
                accumulate(out, child, weight)
        elif operation == "product":
            self.multiply(children[0], children[1], 1.0, out)
        elif operation == "pow" or not isinstance(operation, str):
            return self.power(children[0], children[1] if isinstance(operation, str) else {0: operation})
        elif is_constant(argument := nonzero(children[0])):
            out[0] = FUNCTIONS[operation].number(argument.get(0, 0.0))
        else:
            out[self.apply(operation, argument)] = 1.0
        return out

    def maximum(self, pieces: list[Terms]) -> Terms:
        """The largest of some sums, as a defined variable. Any solver takes max(a, b) = (a + b + |a - b|) / 2."""
        pieces = [nonzero(self.without_factors(nonzero(piece))) for piece in pieces]
        constants = [piece.get(0, 0.0) for piece in pieces if is_constant(piece)]
        pieces = [piece for piece in pieces if not is_constant(piece)]
        floor = max(constants, default=-math.inf)
        if floor == math.inf or not pieces:
            return {0: floor}
        if floor > -math.inf:
            pieces.append(nonzero({0: floor}))
        if len(pieces) == 1:
            return pieces[0]
        half = len(pieces) // 2
        left, right = self.maximum(pieces[:half]), self.maximum(pieces[half:])
        difference = dict(left)
        accumulate(difference, right, -1.0)
        if is_constant(difference := nonzero(difference)):
            return self.maximum(pieces[:half] if difference.get(0, 0.0) >= 0 else pieces[half:])
        formula = {self.apply("abs", difference): 0.5}
        accumulate(formula, left, 0.5)
        accumulate(formula, right, 0.5)
        column = self.define(nonzero(formula))
        self.maxima[column] = tuple(pieces)
        return {column: 1.0}

    def without_factors(self, terms: Terms) -> Terms:
        """The same sum with its parameters as variables of the basis, as they must be inside a nonlinear term."""
        if not is_uncertain(terms):
            return terms
        out: Terms = {}
        for key, coefficient in self.unbundled(terms).items():
            number, column = divmod(key, STRIDE)
            if number:
                if number - 1 not in self.parameter_variables:
                    self.parameter_variables[number - 1] = len(self.components)
                    self.new_variable()
                own = self.variable_columns[self.parameter_variables[number - 1]]
                column = self._product({own: 1.0}, {column: 1.0})[1] if column else own
            out[column] = out.get(column, 0.0) + coefficient
        return out

    def finish(self, used: Array) -> tuple[Basis, Definitions, Norms]:
        """The basis that holds the `used` columns, with its defined variables and its norms."""
        wanted = np.zeros(len(self._nodes), bool)
        wanted[used] = True
        definitions = Definitions(
            variables=np.array(list(self._definitions), dtype=np.int64),
            rows=as_matrix(list(self._definitions.values()), len(wanted)),
            levels=np.array(list(self._levels.values()), dtype=np.int64),
        )
        wanted[definitions.rows.indices] = True
        kinks = {}
        for column in reversed(self._norms):  # a part may hold an earlier norm
            if wanted[column]:
                kinks[column] = self._norms[column]
                wanted[[inner for part in kinks[column] for inner in part]] = True
        norms = Norms(
            columns=np.array(list(kinks), dtype=np.int64),
            affine=np.array([all(map(self.is_affine, parts)) for parts in kinks.values()], dtype=bool),
            parts=as_matrix([part for parts in kinks.values() for part in parts], len(wanted)),
            owner=join([np.full(len(parts), number) for number, parts in enumerate(kinks.values())], int),
        )
        return self._basis(wanted), definitions, norms

    def _basis(self, wanted: Array) -> Basis:
        variable_columns = np.array(self.variable_columns, dtype=np.int64)
        groups: dict[int, list[int]] = {}
        for column in np.flatnonzero(wanted).tolist():
            groups.setdefault(self._nodes[column].shape, []).append(column)
        groups.pop(0, None)
        blocks = []
        for shape, columns in groups.items():
            variables = np.array([self._nodes[column].variables for column in columns], dtype=np.int64)
            constants = np.array([self._nodes[column].constants for column in columns], dtype=float)
            block = Block(
                template=template_of(self._shapes[shape], variables.shape[1], constants.shape[1]),
                variables=variables,
                constants=constants,
                columns=np.array(columns, dtype=np.int64)[:, None],
            )
            blocks.append(block)
        scale = np.ones(len(variable_columns))
        return Basis(size=len(wanted), variable_columns=variable_columns, blocks=tuple(blocks), scale=scale)

    def _product(self, left: Terms, right: Terms) -> tuple[float, int]:
        """A weight and a column whose product is left * right."""
        weight = 1.0
        factors = []
        for terms in (left, right):
            if len(terms) == 1:
                [(column, coefficient)] = terms.items()
                weight *= coefficient
                terms = {column: 1.0}
            factors.append(terms)
        if factors[0] == factors[1]:
            return weight, self.apply(2.0, factors[0])
        column = self._column("product", sorted(map(self._node, factors)))
        self._multiplied[column] = factors[0], factors[1]
        return weight, column

    def _bases(self, terms: Terms) -> list[Terms] | None:
        """The affine sums whose squares add up to `terms`, if it is written that way."""
        bases = []
        for column, weight in terms.items():
            base = self._squared.get(column) if column else {0: 1.0}
            if base is None or weight < 0 or not self.is_affine(base):
                return None
            bases.append({key: math.sqrt(weight) * value for key, value in base.items()})
        return bases

    def _as_squares(self, terms: Terms) -> Terms:
        """A semidefinite quadratic, such as a variance, as a sum of squares, so that its root is seen to be a norm."""
        if self.largest_term == math.inf or not any(column in self._multiplied for column in terms):
            return terms
        pairs = []
        for column in terms:
            if column in self._squared:
                pairs.append((self._squared[column], self._squared[column]))
            else:
                pairs.append(self._multiplied.get(column, ({column: 1.0}, {0: 1.0})))
        if not all(self.is_affine(factor) for pair in pairs for factor in pair):
            return terms
        left, right = (as_matrix(list(side), len(self._nodes)) for side in zip(*pairs))
        used = np.union1d(left.indices, right.indices)
        if len(used) > tolerances.LARGEST_VARIANCE:
            return terms
        form = (left[:, used].T.multiply(np.array(list(terms.values()))) @ right[:, used]).toarray()
        if form.diagonal().min() <= 0:
            return terms
        spread = np.sqrt(form.diagonal())
        values, axes = np.linalg.eigh((form + form.T) / 2 / np.outer(spread, spread))
        noise = tolerances.ROUNDING * len(values)
        if values[0] < -noise:
            return terms
        squares = {}
        for value, axis in zip(values[values > noise].tolist(), axes.T[values > noise] * spread):
            base = nonzero(dict(zip(used.tolist(), axis.tolist())))
            if is_constant(base):
                squares[0] = value * base[0] ** 2
            else:
                squares[self.apply(2.0, {self.define(base): 1.0})] = value
        return squares

    def _node(self, terms: Terms) -> Node:
        """A sum as one operand. One that is long, or holds a kink, becomes a variable of its own."""
        if len(terms) == 1:
            [(column, weight)] = terms.items()
            if weight == 1 and column in self._affine_columns:
                return self._nodes[column]
        columns, children, weights = [], [], [terms.get(0, 0.0)]
        operations = 0
        for column, weight in terms.items():
            if column:
                child = self._nodes[column]
                columns.append(column)
                children.append(child)
                weights.append(weight)
                operations += self._operations[child.shape]
        kinked = self._norms and self.largest_term < math.inf and not self._norms.keys().isdisjoint(columns)
        if operations > self.largest_term or kinked:
            return self._nodes[self.define(terms)]
        if len(terms) == 1 and terms[columns[0]] == 1:
            return children[0]
        return self._joined("sum", children, tuple(weights))

    def _joined(self, operation: Operation, children: list[Node], constants: tuple[float, ...] = ()) -> Node:
        numbers: tuple[int, ...] = ()
        variables: tuple[int, ...] = ()
        for own_shape, own_variables, own_constants in children:
            numbers += (own_shape,)
            variables += own_variables
            constants += own_constants
        shape = self._shape_numbers.get((operation, numbers))
        if shape is None:
            shape = len(self._shapes)
            self._shape_numbers[operation, numbers] = shape
            self._shapes.append((operation, tuple(self._shapes[number] for number in numbers)))
            self._operations.append(1 + sum(self._operations[number] for number in numbers))
        return Node(shape, variables, constants)

    def _column(self, operation: Operation, children: list[Node]) -> int:
        node = self._joined(operation, children)
        column = self._columns.setdefault(node, len(self._nodes))
        if column == len(self._nodes):
            self._nodes.append(node)
        return column
