"""The code of one factor: evaluating it, and fixing what it learns from the data."""

import ast
import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from types import CodeType

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._formulas.columns import Columns, Value, count_rows
from lrbayes._formulas.operators import as_floats
from lrbayes._formulas.transforms import TRANSFORMS, average, finite_rows
from lrbayes._formulas.vocabulary import namespace


@dataclass(frozen=True)
class Expression:
    """A function of some columns, such as ``log(x)`` or ``C(g)``."""

    name: str = field(compare=False)  # as it is shown
    code: str  # Python, in which the columns are _column0, _column1, ...
    labels: tuple[Label, ...]  # of those columns
    learned: tuple[object, ...] = field(default=(), compare=False)  # the code's _learned0, _learned1, ...

    @property
    def is_column(self) -> bool:
        """Whether it is one column, as that is."""
        return self.code == "_column0"

    def evaluate(self, columns: Columns) -> Value:
        """The value for these columns. It is NaN where it is undefined."""
        if self.is_column:
            return columns[self.labels[0]]
        scope = {f"_column{at}": columns[label] for at, label in enumerate(self.labels)}
        scope.update({f"_learned{at}": value for at, value in enumerate(self.learned)})
        with self.explaining_errors(), np.errstate(all="ignore"):
            return eval(_compiled(self.code), namespace(), scope)

    def learn(self, tables: Sequence[Columns]) -> "Expression":
        """The expression with each basis, such as a spline's, and each summary, such as a mean, fixed for good."""
        learner = _Learner(self, tables)
        tree = learner.visit(ast.parse(self.code, mode="eval"))
        return replace(self, code=ast.unparse(tree), learned=tuple(learner.learned))

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn whatever the user's expression raises into an error that names it."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            # The name of an inner function of ours means nothing to the user.
            reason = re.sub(r"\S+<locals>\S+", "the function", reason)
            raise ModelError(
                f"{self.name!r} in the formula cannot be evaluated: {reason}. Check its arguments and its columns' "
                "dtypes, or compute it with Imputations.assign."
            ) from error


@functools.lru_cache(maxsize=4096)
def _compiled(code: str) -> CodeType:
    """Compiled code, which is kept apart from its expression since it cannot be pickled."""
    return compile(code, "<formula>", "eval")


def call(function: str, *arguments: ast.expr) -> ast.Call:
    """The syntax tree of ``function(*arguments)``."""
    return ast.Call(ast.Name(function), list(arguments), [])


def is_numpy(node: ast.expr) -> bool:
    """Whether a node is NumPy or something in it, such as ``np.linalg.norm``."""
    while isinstance(node, ast.Attribute):
        node = node.value
    return isinstance(node, ast.Name) and node.id == "np"


class _Learner(ast.NodeTransformer):
    """Replaces the calls that look at whole columns by what they learn from all the tables, the innermost first."""

    def __init__(self, expression: Expression, tables: Sequence[Columns]) -> None:
        self.expression = expression
        self.tables = tables
        self.learned: list[object] = []

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in TRANSFORMS:
            return self._learn_transform(node, node.func.id)
        if "_column" in ast.unparse(node) and _is_summary(self._evaluate(node, self.tables[0]), self.tables[0]):
            return self._learn_summary(node)
        return node

    def _evaluate(self, node: ast.expr, table: Columns) -> Value:
        """The value of a part of the expression."""
        return replace(self.expression, code=ast.unparse(node), learned=tuple(self.learned)).evaluate(table)

    def _keep(self, value: object) -> str:
        """Store what was learned, and give its name in the code."""
        self.learned.append(value)
        return f"_learned{len(self.learned) - 1}"

    def _learn_transform(self, node: ast.Call, name: str) -> ast.expr:
        """``bs(x, df=4)`` becomes ``_learned0(x)``."""
        data = node.args if name == "te" else node.args[:1]
        options = [self._evaluate(option, self.tables[0]) for option in node.args[len(data) :]]
        named = {str(option.arg): self._evaluate(option.value, self.tables[0]) for option in node.keywords}
        each = [self._evaluate(ast.Tuple(data), table) for table in self.tables]
        with self.expression.explaining_errors():
            samples = zip(*map(_finite_part, each), strict=True)
            transform = TRANSFORMS[name](*samples, *options, **named)
        return call(self._keep(transform), *data)

    def _learn_summary(self, node: ast.Call) -> ast.expr:
        """``mean(x)`` becomes its mean over the tables, and an extreme of x the extreme of them all."""
        each = [self._evaluate(node, table) for table in self.tables]
        if len({np.shape(value) for value in each}) > 1:
            return node
        summary = average(each)
        values = np.array(each)
        extremes = self._extremes(node)
        if extremes is not None:
            lowest, highest = extremes.reshape(2, -1, *[1] * (values.ndim - 1))
            summary = np.where((values == lowest).all(axis=0), values.min(axis=0), summary)
            summary = np.where((values == highest).all(axis=0), values.max(axis=0), summary)[()]
        return ast.Name(self._keep(summary))

    def _extremes(self, node: ast.Call) -> np.ndarray | None:
        """The least and greatest of what a call summarises, (2, tables), if that is numbers."""
        subjects = node.args[:1]
        if isinstance(node.func, ast.Attribute) and not is_numpy(node.func):
            subjects = [node.func.value]
        try:
            each = [as_floats(self._evaluate(subjects[0], table)) for table in self.tables]
        except (IndexError, TypeError):
            return None
        return np.array([(np.fmin.reduce(x, axis=None), np.fmax.reduce(x, axis=None)) for x in each]).T


def _is_summary(value: Value, table: Columns) -> bool:
    """Whether a value is numbers, but not one for each row."""
    if not isinstance(value, int | float | np.number | np.ndarray) or np.asarray(value).dtype.kind not in "iuf":
        return False
    return np.shape(value)[:1] != (count_rows(table),)


def _finite_part(arguments: Sequence[Value]) -> list[np.ndarray]:
    """A transform's data in one table, without the rows that are empty or undefined."""
    arrays = [as_floats(argument) for argument in arguments]
    finite = finite_rows(arrays)
    if not finite.any():
        raise ValueError("it has no finite value")
    return [array[finite] for array in arrays]
