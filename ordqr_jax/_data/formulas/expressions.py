"""Arithmetic on columns. The text is parsed and walked here, and never given to Python to run."""

from __future__ import annotations

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._data import limits
from ordqr_jax._data.formulas.spelling import ADVICE, python_operators, respell
from ordqr_jax._data.formulas.tokens import QUOTED
from ordqr_jax._data.labels import LabelIndex, codes_of, find_column, listing, tidy
from ordqr_jax._errors import InputError, suggestion

_NUMPY = ["abs", "sqrt", "square", "exp", "expm1", "log2", "log10", "log1p", "sin", "cos", "tanh"]
_NUMPY += ["arcsinh", "floor", "ceil", "sign"]
# Wrapped, so that a further argument cannot reach NumPy's `out` and overwrite a column.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: (lambda function: lambda x: function(x))(getattr(np, name)) for name in _NUMPY},
    "I": lambda x: x,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base.item()),
    "round": lambda x, digits=0: np.round(x, int(np.clip(digits, -300, 300))),
    "minimum": lambda x, y: np.minimum(x, y),
    "maximum": lambda x, y: np.maximum(x, y),
    "clip": lambda x, low, high: np.clip(x, low, high),
    "where": lambda condition, yes, no: np.where(condition, yes, no),
}
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_LOGIC = {ast.And: np.logical_and, ast.Or: np.logical_or}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_QUOTED = re.compile(QUOTED)


class Expression:
    """A checked expression. `special` maps further function names to `f(context, key, *arguments)`."""

    def __init__(self, text: str, special: Mapping[str, Callable[..., Any]] | None = None) -> None:
        self.text = text
        self._special = special or {}
        self._quoted: dict[str, str] = {}
        # The columns used, those among them that the text itself treats as labels, and the labels it names.
        self.columns: list[str] = []
        self.label_columns: set[str] = set()
        self.labels: set[str] = set()
        if len(text) > limits.MAX_EXPRESSION_LENGTH:
            raise InputError(
                f"An expression may have {limits.MAX_EXPRESSION_LENGTH:,} characters; shorten it."
            )
        try:
            self._tree = ast.parse(
                _QUOTED.sub(self._aliased, python_operators(respell(tidy(text)))).strip(), mode="eval"
            ).body
            self._check(self._tree)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                f"Cannot read the expression {text!r}. Compare with ==, put labels in quotes, "
                "and put a column name that has spaces or signs in `back quotes`."
            ) from None

    @property
    def lone_column(self) -> str | None:
        """The column, if the text does no more than name one."""
        return self._column_name(self._tree)

    def _aliased(self, token: re.Match[str]) -> str:
        """A name that Python can parse in place of a back-quoted one."""
        if token[0][0] != "`":
            return token[0]
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = token[0][1:-1]
        return f" {alias} "

    def _column_name(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and len(node.args) == 1:
            return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
        return None

    def _function_name(self, node: ast.expr) -> str:
        name = ast.unparse(node)
        # np.log is only another spelling of log: no attribute is looked up.
        short = name.removeprefix("np.")
        if short in FUNCTIONS:
            return short
        if name in self._special:
            return name
        listed = ", ".join([*FUNCTIONS, *(name for name in self._special if "." not in name)])
        advice = ADVICE.get(name, f"The functions allowed are: {listed}.")
        raise InputError(f"{name!r} is not allowed in {self.text!r}. {advice}")

    def _is_contrast(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Attribute) and ast.unparse(node) in self._special

    def _check(self, node: ast.expr) -> None:
        if (name := self._column_name(node)) is not None:
            self.columns.append(name)
            return
        parts: list[ast.expr] = []
        match node:
            case ast.Constant(value=str() as label):
                self.labels.add(label)
            case ast.Constant(value=bool() | int() | float()):
                pass
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                parts = [node.left, node.right]
            case ast.UnaryOp():
                parts = [node.operand]
            case ast.BoolOp():
                parts = node.values
            case ast.Compare() if not any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
                parts = [node.left, *node.comparators]
                if any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(node)):
                    self.label_columns.update(filter(None, map(self._column_name, parts)))
            case ast.List() | ast.Tuple():
                parts = node.elts
            case ast.Call() if all(keyword.arg and keyword.arg[0] != "_" for keyword in node.keywords):
                if self._function_name(node.func) == "C":
                    self.label_columns.update(filter(None, map(self._column_name, node.args[:1])))
                parts = [*node.args, *(keyword.value for keyword in node.keywords)]
            case _ if not self._is_contrast(node):
                raise InputError(
                    f"{ast.unparse(node)!r} is not allowed in {self.text!r}: only columns, numbers, labels, "
                    "arithmetic, comparisons and the listed functions are. "
                    "Put a column name that has a dot in `back quotes`."
                )
        for part in parts:
            self._check(part)

    def evaluate(self, table: pd.DataFrame, context: Any = None) -> Any:
        """The value on the table's rows. `context` is passed to the special functions."""
        try:
            with np.errstate(all="ignore"):
                return self._value(self._tree, table, context)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, RuntimeError, AttributeError) as error:
            reason = str(error).rpartition("<lambda>()")[2].strip().rstrip(".")
            raise InputError(f"Cannot compute {self.text!r}: {reason}.") from None

    def _value(self, node: ast.expr, table: pd.DataFrame, context: Any) -> Any:
        def value(part: ast.expr) -> Any:
            return self._value(part, table, context)

        if (name := self._column_name(node)) is not None:
            return column_values(table, name)
        match node:
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple():
                return [value(part) for part in node.elts]
            case ast.BinOp():
                return _ARITHMETIC[type(node.op)](numbers(value(node.left)), numbers(value(node.right)))
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                # A row with a missing value is not known to fail a condition either.
                used = filter(None, (self._column_name(part) for part in _operands(node)))
                known = [np.asarray(pd.notna(column_values(table, column))) for column in used]
                return functools.reduce(np.logical_and, known, numbers(value(node.operand)) == 0)
            case ast.UnaryOp():
                return numbers(value(node.operand)) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BoolOp():
                return functools.reduce(
                    _LOGIC[type(node.op)], [np.nan_to_num(numbers(value(part))) for part in node.values]
                )
            case ast.Compare():
                sides = [value(part) for part in (node.left, *node.comparators)]
                return functools.reduce(np.logical_and, map(_compare, node.ops, sides, sides[1:]))
            case ast.Call():
                function = self._function_name(node.func)
                arguments = [value(part) for part in node.args]
                named = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
                if function in FUNCTIONS:
                    return FUNCTIONS[function](
                        *map(numbers, arguments), **{k: numbers(v) for k, v in named.items()}
                    )
                return self._special[function](context, (self.text, node.col_offset), *arguments, **named)
        return self._special[ast.unparse(node)](context, None)


def _operands(node: ast.AST) -> list[ast.expr]:
    """Every part of an expression but the names of its functions."""
    functions = {
        id(name) for call in ast.walk(node) if isinstance(call, ast.Call) for name in ast.walk(call.func)
    }
    return [part for part in ast.walk(node) if isinstance(part, ast.expr) and id(part) not in functions]


def column_values(table: pd.DataFrame, name: str) -> np.ndarray | pd.Series:
    """Floats as an array, and labels as a categorical series."""
    column = table[name if name in table.columns else find_column(name, map(str, table.columns))]
    if column.dtype == float:
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column if isinstance(column.dtype, pd.CategoricalDtype) else column.astype("category")


def numbers(value: Any) -> np.ndarray:
    if isinstance(value, pd.Series):
        if pd.api.types.is_numeric_dtype(value.cat.categories):
            return value.to_numpy(dtype=float, na_value=np.nan)
        codes = {label: code for code, label in codes_of(value).items() if not isinstance(code, str)}
        if all(label in codes for label in value.cat.categories):
            return np.array([*map(codes.get, value.cat.categories), np.nan], float)[value.cat.codes]
        raise InputError(
            f"Column {value.name!r} holds labels ({listing(value.cat.categories, 4)}), so it has no "
            f'arithmetic. Compare it with a label instead, as in == "{value.cat.categories[0]}".'
        )
    if isinstance(value, str | list):
        raise TypeError(f"{value!r} is not a number")
    return np.asarray(value, dtype=float)


def _compare(op: ast.cmpop, left: Any, right: Any) -> np.ndarray:
    """A row with a missing value meets no comparison, not even !=."""
    if isinstance(op, ast.In | ast.NotIn):
        if not isinstance(right, list) or not right:
            raise TypeError("'in' needs a list, such as [1, 2]")
        if isinstance(op, ast.In):
            return functools.reduce(np.logical_or, [_compare(ast.Eq(), left, item) for item in right])
        return functools.reduce(np.logical_and, [_compare(ast.NotEq(), left, item) for item in right])
    factor = next((side for side in (left, right) if isinstance(side, pd.Series)), None)
    if factor is not None and not pd.api.types.is_numeric_dtype(factor.cat.categories):
        if not isinstance(op, ast.Eq | ast.NotEq) and not factor.cat.ordered:
            raise TypeError(f"the labels of {factor.name!r} have no order; use ==, != or in")
        left, right = _positions(left, factor), _positions(right, factor)
    left, right = numbers(left), numbers(right)
    return _COMPARISONS[type(op)](left, right) & ~np.isnan(left) & ~np.isnan(right)


def _positions(side: Any, factor: pd.Series) -> Any:
    """One side of a comparison, as positions among the factor's labels."""
    index = LabelIndex(factor.cat.categories, codes_of(factor))
    if isinstance(side, pd.Series):
        return np.array([*map(index.find, side.cat.categories), np.nan])[side.cat.codes]
    if np.ndim(side):
        raise TypeError(f"{factor.name!r} holds labels, which cannot be compared with a column of numbers")
    label = np.asarray(side).item()
    if (position := index.find(label)) < 0:
        hint = suggestion(str(label), map(str, factor.cat.categories))
        raise InputError(f"Column {factor.name!r} has no level {label!r}. {hint}")
    return position


def evaluate(expression: str, table: pd.DataFrame) -> np.ndarray:
    """The value of an expression such as `age + 10` or `sex == "Male"` in each row of the table."""
    value = Expression(expression).evaluate(table)
    if isinstance(value, list):
        raise InputError(f"{expression!r} is a list, not one value for each row.")
    return np.broadcast_to(np.asarray(value), len(table)).copy()
