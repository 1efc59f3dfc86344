"""Conditions on a catalogue's columns, such as "snr_f > 4 and 0.3 < z < 1.2"."""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pdfsym._base.checks import Array

from .cuts import warn_of_selection
from .edges import snapped
from .rows import named_column

MAX_LENGTH = 2000

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: lambda a, b: np.multiply(a, b, dtype=float),
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.USub: lambda a: np.multiply(a, -1.0),
    ast.UAdd: np.positive,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "log10": np.log10}
_NODES = (ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.Load, *_OPERATORS)


class Condition:
    """A parsed condition. It is never run as code.

    It may hold column names, numbers, quoted text, + − * / **, comparisons, and, or, not,
    brackets, abs, sqrt and log10. A row with a masked value in a named column does not pass.
    Numbers that agree to their column's precision are equal.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a condition may have {MAX_LENGTH} characters, not {len(text)}")
        try:
            self._tree = ast.parse(text.strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"cannot parse {text!r}; write it like 'snr_f > 4 and z < 1'"
            ) from None
        if not all(map(_is_allowed, ast.walk(self._tree))):
            raise ValueError(
                f"the condition {text!r} may hold only columns, numbers, quoted text, arithmetic, "
                "comparisons, and, or, not, abs, sqrt and log10"
            )

    def __call__(self, catalog: Any) -> Array:
        """Return True for each row that passes."""
        masks: list[Array] = []
        warn_of_selection(
            catalog, (node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name))
        )
        try:
            with np.errstate(all="ignore"):
                passed = np.asarray(self._value(self._tree, catalog, masks))
        except (TypeError, OverflowError, RecursionError):
            raise ValueError(f"the condition {self.text!r} mixes text and numbers") from None
        if passed.dtype != bool or passed.ndim != 1:
            raise ValueError(f"the condition {self.text!r} must compare a column with something")
        return passed & ~np.any(masks, axis=0)

    def _value(self, node: Any, catalog: Any, masks: list[Array]) -> Any:
        def value(child: ast.AST) -> Any:
            return self._value(child, catalog, masks)

        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                given = named_column(catalog, node.id)
                masks.append(np.ma.getmaskarray(given))
                column = np.asarray(given)
                return np.char.decode(column) if column.dtype.kind == "S" else column
            case ast.Call():
                return _FUNCTIONS[ast.unparse(node.func)](value(node.args[0]))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](value(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(value, node.values))
        sides = [np.asarray(value(side)) for side in (node.left, *node.comparators)]
        if len({side.dtype.kind in "UO" for side in sides}) > 1:
            raise TypeError
        return reduce(np.logical_and, map(_compared, node.ops, sides, sides[1:]))


def _compared(how: ast.cmpop, left: Array, right: Array) -> Array:
    return _OPERATORS[type(how)](snapped(left, right), right)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in _FUNCTIONS and len(node.args) == 1
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str)
    return isinstance(node, _NODES)
