"""What the code of a term shows: which columns a row must have, and if other rows are read.

Arithmetic passes NaN on, but ``z > 0`` turns it into False. So a row is missing wherever a column
of the term is, unless the column is read through a call that fills gaps, tests for them or reads
other rows. The result of that call then counts in place of the column.
"""

import ast
import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first"}
_CHOICES = {"where", "mask", "select"}
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "isin", "between"}
_LAGS = {"shift", "diff", "pct_change", "ffill", "bfill", "interpolate", "rolling", "ewm"}
_RUNNING = {"cumsum", "cumprod", "cummax", "cummin", "cumcount", "expanding"}
_WINDOWS = {"rolling", "ewm", "expanding", "groupby"}
_STATISTICS = {"mean", "median", "sum", "min", "max", "std", "var", "quantile"}


class Inspection(NamedTuple):
    code: str  # with _watch(...) around each call whose gaps count, and _multiply and _power
    required: frozenset[int]  # the columns that a row must have
    ordered: bool  # it reads other rows by their position
    pooled: bool  # it reads all the rows, or all the earlier ones


@lru_cache(maxsize=1024)
def inspect_code(code: str, lags: tuple[str, ...] = ()) -> Inspection:
    """Analyse an expression's code. `lags` names further functions that read nearby rows."""
    tree = ast.parse(code, mode="eval")
    inspector = _Inspector(tree, lags)
    code = ast.unparse(inspector.visit(tree))
    required = frozenset(() if inspector.handles_all else inspector.required)
    return Inspection(code, required, inspector.ordered, inspector.pooled)


def is_elementwise(node: ast.AST, ufuncs: Callable[[str, str], bool]) -> bool:
    """Tell whether code has only columns, literals, operators, ufuncs and the formula's functions.

    `ufuncs` says whether an attribute of a name, such as ``np.log``, is one.
    """
    match node:
        case ast.Constant() | ast.Name():
            return isinstance(node, ast.Constant) or has_column(node)
        case ast.BinOp(op=ast.MatMult()) | ast.Compare(ops=[ast.In() | ast.NotIn()]):
            return False
        case ast.BinOp(left, _, right) | ast.Compare(left, _, [right]):
            return is_elementwise(left, ufuncs) and is_elementwise(right, ufuncs)
        case ast.UnaryOp(_, operand):
            return is_elementwise(operand, ufuncs)
        case ast.Call(ast.Attribute(ast.Name(module), name), args, []) if ufuncs(module, name):
            return all(is_elementwise(arg, ufuncs) for arg in args)
        case ast.Call(ast.Name(name), [data, *remaining], keywords) if re.fullmatch(
            r"_[CI]|_t\d+", name
        ):
            return is_elementwise(data, ufuncs) and not any(
                map(has_column, [*remaining, *keywords])
            )
    return False


def _name(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return str(getattr(function, "attr", getattr(function, "id", "")))


def has_column(node: ast.AST) -> bool:
    return any(re.fullmatch(r"_c\d+", getattr(part, "id", "")) for part in ast.walk(node))


def _subject(call: ast.Call) -> ast.AST:
    """Return x of ``x.f(...)`` or ``f(x, ...)``."""
    if isinstance(call.func, ast.Attribute) and has_column(call.func):
        return call.func.value
    return call.args[0] if call.args else call


class _Inspector(ast.NodeTransformer):
    """`mode` says whether gaps count here: "always", "never", or only if "compared"."""

    def __init__(self, tree: ast.AST, lags: tuple[str, ...]) -> None:
        self.lags, self.mode = lags, "always"
        self.required: set[int] = set()
        self.ordered = self.pooled = self.handles_all = False
        self.handled: set[str] = set()  # the parts that the term tests or fills somewhere
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and _name(call) in _TESTS | _FILLS:
                subject = _subject(call)
                self.handles_all |= not has_column(call)  # in a lambda or a comprehension
                while _name(call) in _FILLS and isinstance(subject, ast.Call):
                    if subject is (subject := _subject(subject)):
                        break
                parts = ast.walk(subject) if _name(call) in _TESTS else [subject]
                self.handled.update(map(ast.unparse, parts))

    def _within(self, node: ast.AST, mode: str) -> ast.AST:
        before = self.mode
        self.mode = before if before == "never" else mode
        self.generic_visit(node)
        self.mode = before
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if self.mode == "always" and has_column(node) and node.id not in self.handled:
            self.required.add(int(node.id[2:]))
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self._within(node, "always")

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Mult | ast.Pow):
            return node
        name = "_power" if isinstance(node.op, ast.Pow) else "_multiply"
        return ast.Call(ast.Name(name), [node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, options = _name(node), {keyword.arg for keyword in node.keywords}
        method = name if has_column(node.func) and "axis" not in options else ""
        window = _name(getattr(node.func, "value", node)) in _WINDOWS
        ordered = method in _LAGS | _RUNNING or ast.unparse(node.func) in self.lags
        pooled = method in _RUNNING or (method in _STATISTICS and not window)
        self.ordered |= ordered
        self.pooled |= pooled
        if name in _TESTS:
            return self._within(node, "never")
        if name in _CHOICES and any(_name(part) in _TESTS for part in ast.walk(node)):
            mode = "compared"
        elif ordered or pooled or window:
            mode = "never"
        elif name in _FILLS or "fill_value" in options:
            mode = "compared"
        else:
            return self._within(node, "always" if name in _COMPARISONS else self.mode)
        counts = self.mode == "always" and ast.unparse(node) not in self.handled
        self._within(node, mode)
        return ast.Call(ast.Name("_watch"), [node], []) if counts else node
