"""Expressions over the branches of a tree. They are interpreted node by node, and never run."""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, suggest

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_LOGIC: dict[type, np.ufunc] = {
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
}
_ONE_ARGUMENT = (
    "abs sqrt exp log log10 sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh floor ceil"
)
_ELEMENTWISE: dict[str, np.ufunc] = {name: getattr(np, name) for name in _ONE_ARGUMENT.split()}
_ELEMENTWISE |= {"arctan2": np.arctan2, "hypot": np.hypot, "min": np.minimum, "max": np.maximum}
_ELEMENTWISE |= {"minimum": np.minimum, "maximum": np.maximum}
_OVER_OBJECTS = ("count", "sum", "any", "all")
FUNCTIONS = (*_ELEMENTWISE, "where", *_OVER_OBJECTS)

# A number, a numpy array with one entry an event, or an awkward array with a list for each.
Value: TypeAlias = Any
Columns = Mapping[str, Value]
Step = Callable[[Columns], Value]


def _typed(value: Value, dtype: type) -> Value:
    import awkward as ak

    return (
        ak.values_astype(value, dtype) if isinstance(value, ak.Array) else np.asarray(value, dtype)
    )


def _real(value: Value) -> Value:
    """As in ROOT, arithmetic is in double precision, so unsigned branches do not wrap."""
    return _typed(value, np.float64)


def _over_objects(name: str, value: Value) -> Value:
    import awkward as ak

    if getattr(value, "ndim", 0) != 2:
        raise QunfoldError(f"{name}() needs a list of objects in each event.")
    return ak.to_numpy(getattr(ak, name)(value, axis=1))


def _element(value: Value, place: int) -> Value:
    import awkward as ak

    if getattr(value, "ndim", 0) != 2:
        raise QunfoldError("An index needs a list of objects in each event.")
    return ak.to_numpy(ak.fill_none(ak.firsts(_real(value)[:, place:]), np.nan))


def _where(condition: Value, chosen: Value, other: Value) -> Value:
    import awkward as ak

    is_jagged = any(isinstance(value, ak.Array) for value in (condition, chosen, other))
    return (ak.where if is_jagged else np.where)(condition, chosen, other)


class Expression:
    """Arithmetic, comparisons, logic, `branch[0]` and the FUNCTIONS."""

    def __init__(self, text: str) -> None:
        self.text, self.branches = str(text), set[str]()
        if len(self.text) > limits.EXPRESSION_LENGTH:
            raise QunfoldError(f"An expression is over {limits.EXPRESSION_LENGTH} characters long.")
        source = self.text.replace("&&", " and ").replace("||", " or ").replace("\n", " ")
        source = re.sub("!(?!=)", "~", source).strip()
        try:
            self._step = self._compile(ast.parse(source, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError, ValueError) as error:
            cause = (
                error if isinstance(error, QunfoldError) else "Check its brackets and operators."
            )
            raise QunfoldError(
                f"The expression {self.text[:200]!r} cannot be used. {cause}"
            ) from None

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def __call__(self, columns: Columns) -> Value:
        try:
            with np.errstate(all="ignore"):
                return self._step(columns)
        except (ValueError, TypeError) as error:
            cause = (
                error
                if isinstance(error, QunfoldError)
                else "Its branches are not numbers, or their lists differ in length."
            )
            raise QunfoldError(
                f"The expression {self.text!r} cannot be evaluated. {cause}"
            ) from None

    def _apply(
        self,
        function: Callable[..., Value],
        *nodes: ast.expr,
        cast: Callable[[Value], Value] = _real,
    ) -> Step:
        steps = [self._compile(node) for node in nodes]
        return lambda columns: function(*(cast(step(columns)) for step in steps))

    def _compile(self, node: ast.expr) -> Step:
        match node:
            case ast.Constant(value=bool() | int() | float() as number):
                constant = number if isinstance(number, bool) else float(number)
                return lambda _: constant
            case ast.Name(id="pi"):
                return lambda _: np.pi
            case ast.Name() | ast.Attribute() if re.fullmatch(
                r"\w+(\.(?!__)\w+)*", ast.unparse(node)
            ):
                name = ast.unparse(node)
                self.branches.add(name)
                return lambda columns: columns[name]
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return self._apply(np.logical_not, node.operand, cast=_unchanged)
            case ast.UnaryOp():
                return self._apply(
                    np.negative if isinstance(node.op, ast.USub) else np.positive, node.operand
                )
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self._apply(_ARITHMETIC[type(node.op)], node.left, node.right)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return self._apply(
                    _LOGIC[type(node.op)], node.left, node.right, cast=lambda v: _typed(v, np.int64)
                )
            case ast.BoolOp():
                join = _LOGIC[type(node.op)]
                return self._apply(
                    lambda *parts: reduce(join, parts), *node.values, cast=_unchanged
                )
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                return self._comparison(node)
            case ast.Subscript(slice=ast.Constant(value=int() as place)):
                return self._apply(
                    lambda value: _element(value, place), node.value, cast=_unchanged
                )
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args)
        raise QunfoldError(
            f"{ast.unparse(node)[:60]!r} is not arithmetic, a comparison or an allowed function."
        )

    def _comparison(self, node: ast.Compare) -> Step:
        if any(
            isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
            for side in node.comparators
        ):
            raise QunfoldError(
                "& and | bind tighter than comparisons. Write `and` or `or`, or add brackets."
            )
        tests = [_COMPARISONS[type(op)] for op in node.ops]

        def chain(*sides: Value) -> Value:
            pairs = zip(tests, sides, sides[1:], strict=False)
            return reduce(np.logical_and, (test(left, right) for test, left, right in pairs))

        return self._apply(chain, node.left, *node.comparators)

    def _call(self, name: str, arguments: list[ast.expr]) -> Step:
        if name not in FUNCTIONS:
            raise QunfoldError(f"There is no function {name!r}. {suggest(name, FUNCTIONS)}")
        needed = _ELEMENTWISE[name].nin if name in _ELEMENTWISE else 3 if name == "where" else 1
        if len(arguments) != needed:
            raise QunfoldError(f"{name}() takes {needed} arguments.")
        if name in _OVER_OBJECTS:
            return self._apply(lambda value: _over_objects(name, value), *arguments)
        return self._apply(_ELEMENTWISE.get(name, _where), *arguments)


def _unchanged(value: Value) -> Value:
    return value
