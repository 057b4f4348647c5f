"""Expressions over the branches of a tree. They are interpreted node by node, and never run."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, suggest
from qunfold.io.events import operations
from qunfold.io.events.operations import FUNCTIONS, Operation, Reading, Term, Value, elementwise

_BINARY: dict[type, Operation] = {
    ast.Add: elementwise(np.add),
    ast.Sub: elementwise(np.subtract),
    ast.Mult: elementwise(np.multiply),
    ast.Div: operations.divide,
    ast.Pow: elementwise(np.power),
    ast.Mod: operations.remainder,
    ast.FloorDiv: elementwise(np.floor_divide),
    ast.BitAnd: operations.bitwise(np.bitwise_and, np.logical_and),
    ast.BitOr: operations.bitwise(np.bitwise_or, np.logical_or),
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# As in ROOT, a branch of the same name comes first.
CONSTANTS = {"pi": np.pi, "true": True, "false": False}

Columns = Mapping[str, Term]
_Step = Callable[[Columns, Reading], Term]

# A branch may be named `pass` or `lambda`, so Python's own words get this ending while it parses.
_ESCAPE = "_is_a_branch"
_KEYWORDS = sorted(set(keyword.kwlist) - {"and", "or", "not", "True", "False"})
_KEYWORD = re.compile(rf"\b(?:{'|'.join(_KEYWORDS)})\b")


class Readings(NamedTuple):
    """What an expression gives as it reads, and in TTree::Draw if that may be something else."""

    plain: Term
    roots: Term | None


class Expression:
    """Arithmetic, comparisons, logic, `branch[0]` and the FUNCTIONS."""

    def __init__(self, text: str) -> None:
        self.text, self.names = str(text), set[str]()
        if len(self.text) > limits.EXPRESSION_LENGTH:
            raise QunfoldError(f"An expression is over {limits.EXPRESSION_LENGTH} characters long.")
        try:
            self._syntax = Syntax(self.text)
            self._is_in_root = not self._syntax.is_pythons
            self._step = self._compile(self._syntax.tree)
        except RecursionError:
            raise QunfoldError(
                f"The expression {self.text[:200]!r} has too many operators in a row. Group them "
                "in brackets."
            ) from None
        except (SyntaxError, MemoryError, OverflowError, ValueError) as error:
            cause = (
                error if isinstance(error, QunfoldError) else "Check its brackets and operators."
            )
            raise QunfoldError(
                f"The expression {self.text[:200]!r} cannot be used. {cause}"
            ) from None

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    @property
    def branches(self) -> set[str]:
        """The names that can only be branches."""
        return self.names - CONSTANTS.keys()

    @property
    def is_product(self) -> bool:
        """Whether it has the form weight * (cut)."""
        return isinstance(getattr(self._syntax.tree, "op", None), ast.Mult | ast.Div)

    def __call__(self, values: Mapping[str, Value]) -> Value:
        """The plain reading, for values of which none is missing."""
        columns = {name: Term(value) for name, value in values.items()}
        return self._read(columns, Reading(is_roots=False)).value

    def readings(self, columns: Columns) -> Readings:
        """Both readings. ROOT's is worked out only if the data give it cause to differ."""
        reading = Reading(is_roots=False)
        plain = self._read(columns, reading)
        needs_both = self._is_in_root and reading.other_may_differ
        return Readings(plain, self._read(columns, Reading(is_roots=True)) if needs_both else None)

    def _read(self, columns: Columns, reading: Reading) -> Term:
        try:
            with np.errstate(all="ignore"):
                return self._step(columns, reading)
        except (ValueError, TypeError) as error:
            cause = (
                error
                if isinstance(error, QunfoldError)
                else "Its branches are not numbers, or their lists differ in length."
            )
            raise QunfoldError(
                f"The expression {self.text!r} cannot be evaluated. {cause}"
            ) from None

    def _apply(self, operation: Operation, *nodes: ast.expr, are_masks: bool = False) -> _Step:
        steps = [self._compile(node, is_mask=are_masks) for node in nodes]
        return lambda columns, reading: operation(
            reading, *(step(columns, reading) for step in steps)
        )

    def _compile(self, node: ast.expr, *, is_mask: bool = False) -> _Step:
        match node:
            case ast.Constant(value=bool() | int() | float() as number):
                # A whole number stays one, so that a mask keeps all of its 64 bits.
                is_exact = isinstance(number, int) and number < 2**64
                constant = Term(np.asarray(number if is_exact else float(number)))
                return lambda *_: constant
            case ast.Name() | ast.Attribute() if re.fullmatch(r"\w+(\.(?!__)\w+)*", written(node)):
                name = written(node)
                self.names.add(name)
                return lambda columns, _: (
                    columns[name] if name in columns else Term(CONSTANTS[name])
                )
            case ast.UnaryOp():
                return self._apply(self._unary(node, is_mask), node.operand)
            case ast.BinOp(op=ast.Mod()) if re.search(r"\bpi\b", written(node.right)):
                # This wraps an angle. ROOT's %, which would cut 2 pi down to 6, cannot be meant.
                return self._call("mod", [node.left, node.right])
            case ast.BinOp(op=ast.Pow()) if self._syntax.is_bare(node.right, ast.Pow):
                return self._apply(operations.tower, *self._powers(node))
            case ast.BinOp() if type(node.op) in _BINARY:
                # ~a & ~b has nothing to mask, and can only be meant of two flags.
                inverted = [isinstance(side, ast.UnaryOp) for side in (node.left, node.right)]
                are_masks = isinstance(node.op, ast.BitAnd) and not all(inverted)
                operation = _BINARY[type(node.op)]
                return self._apply(operation, node.left, node.right, are_masks=are_masks)
            case ast.BoolOp():
                join = np.logical_or if isinstance(node.op, ast.Or) else np.logical_and
                return self._apply(operations.logic(join), *node.values)
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                tests = [_COMPARISONS[type(op)] for op in node.ops]
                return self._apply(operations.comparison(tests), node.left, *node.comparators)
            case ast.Subscript(slice=ast.Constant(value=int() as place)):
                return self._apply(operations.element(place), node.value)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args)
        raise QunfoldError(
            f"{written(node)[:60]!r} is not arithmetic, a comparison or an allowed function."
        )

    def _powers(self, node: ast.BinOp) -> list[ast.expr]:
        """The terms of a**b**c."""
        if isinstance(node.right, ast.BinOp) and self._syntax.is_bare(node.right, ast.Pow):
            return [node.left, *self._powers(node.right)]
        return [node.left, node.right]

    def _unary(self, node: ast.UnaryOp, is_mask: bool) -> Operation:
        if isinstance(node.op, ast.Not) or self._syntax.is_exclamation(node):
            return operations.negation
        if isinstance(node.op, ast.Invert):
            return operations.complement if is_mask else operations.flag_negation
        return elementwise(np.negative if isinstance(node.op, ast.USub) else np.positive)

    def _call(self, name: str, arguments: list[ast.expr]) -> _Step:
        if name not in FUNCTIONS:
            raise QunfoldError(f"There is no function {name!r}. {suggest(name, FUNCTIONS)}")
        function = FUNCTIONS[name]
        if len(arguments) != function.arguments:
            raise QunfoldError(f"{name}() takes {function.arguments} arguments.")
        self._is_in_root &= function.is_in_root
        return self._apply(function.operation, *arguments)


class Syntax:
    """A parsed expression.

    Attributes:
        is_pythons: it has a spelling that TTree::Draw lacks, and so no reading there.
    """

    def __init__(self, text: str) -> None:
        if "#" in text:
            raise QunfoldError("It may not hold a comment.")
        self.is_pythons = re.search(r"\b(and|or|not)\b|~|//", text) is not None
        source = " ".join(text.replace("&&", " and ").replace("||", " or ").split())
        source = _KEYWORD.sub(rf"\g<0>{_ESCAPE}", source)
        # Python counts columns in bytes.
        self._source = source.encode()
        # ! binds as tightly as ~ does, and is parsed as one.
        self.tree = ast.parse(re.sub("!(?!=)", "~", source), mode="eval").body
        for node in ast.walk(self.tree):
            self._check(node)

    def is_exclamation(self, node: ast.UnaryOp) -> bool:
        """Whether what was parsed as ~ was written as !."""
        return self._source[node.col_offset : node.col_offset + 1] == b"!"

    def is_bare(self, node: ast.expr, *operators: type) -> bool:
        """Whether this is one of the operations, without brackets of its own."""
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, operators):
            return False
        before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
        return not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")"))

    def _check(self, node: ast.AST) -> None:
        match node:
            case ast.Compare(left=left, comparators=others, ops=tests):
                if any(self.is_bare(side, ast.BitAnd, ast.BitOr) for side in [left, *others]):
                    raise QunfoldError(
                        "& and | bind tighter than comparisons in Python, and looser in ROOT. "
                        "Write && or ||, or add brackets."
                    )
                directions = {_direction(test) for test in tests}
                if len(tests) > 1 and directions not in ({ast.Lt}, {ast.Gt}):
                    raise QunfoldError(
                        "Comparisons in a row must form a range, as in 1 < x <= 5. Add brackets."
                    )
            case ast.UnaryOp(op=ast.Invert(), operand=operand) if self.is_bare(operand, ast.Pow):
                raise QunfoldError("ROOT and Python read !a**b differently. Add brackets.")
            case ast.BinOp(op=ast.BitXor()):
                raise QunfoldError("^ is a power in ROOT, and not in Python. Write **.")
            case ast.BinOp(op=ast.Pow(), right=ast.UnaryOp(operand=right)) if not self.is_pythons:
                while isinstance(right, ast.UnaryOp):
                    right = right.operand
                if self.is_bare(right, ast.Pow):
                    raise QunfoldError("ROOT and Python read a**-b**c differently. Add brackets.")
            case ast.BinOp(op=ast.Mult() | ast.Div() | ast.Mod(), left=left):
                if not self.is_pythons and self.is_bare(left, ast.Mod):
                    raise QunfoldError(
                        "ROOT reads a % b * c as a % (b * c), and Python does not. Add brackets."
                    )


def _direction(test: ast.cmpop) -> type:
    return {ast.LtE: ast.Lt, ast.GtE: ast.Gt}.get(type(test), type(test))


def written(node: ast.AST) -> str:
    """A part of the expression, with branches under their own names."""
    return ast.unparse(node).replace(_ESCAPE, "")
