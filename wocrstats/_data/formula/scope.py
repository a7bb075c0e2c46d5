"""What each name in a formula refers to: a column, a transform or a variable of the caller."""

import ast
import builtins
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import FormulaError, NotAvailableError, OptionError
from ..frames import is_dask
from ..messages import PROPORTIONS, show
from ..misread import explain_absent
from .bindings import Binding
from .expressions import Expression
from .relationships import relationship
from .transforms import LEARNERS, Transform

Key = int | str  # a factor: the position of a column, or the text of an expression

_ABSENT = object()
_FUNCTIONS = {"C", "I", "Q", "scale", *LEARNERS}
_CONTRASTS = {"Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix"}
_FROM_R = {
    "offset": "Pass offset= to GLMWOCR, or exposure= if it is the logarithm of a column. In a "
    "linear model, subtract it from the response, as in 'I(y - z) ~ x'.",
    "cbind": PROPORTIONS,
}
# A list given to one of these is a setting, even if it is as long as the data.
_SETTINGS = {"levels", "contrast", "knots", "constraints", "scores", "bins", "labels"}


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may use.

    With ``depth=1`` and ``eval_env=0`` they are those of whoever called the calling function.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    patsy = sys.modules.get("patsy")
    if patsy is not None and isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, bool) or not isinstance(eval_env, int | np.integer) or eval_env < 0:
        raise OptionError(
            f"eval_env={show(eval_env)} is not valid. Pass the number of frames to look up "
            "(0 is the caller), a dict of variables or a patsy EvalEnvironment."
        )
    try:
        frame = sys._getframe(int(eval_env) + depth + 1)
    except ValueError:
        raise OptionError(
            f"eval_env={eval_env} is deeper than the call stack. Use 0 for the caller's variables."
        ) from None
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Scope:
    """Turns the text of each factor into a key, and keeps what it finds on the way."""

    def __init__(
        self, labels: list[Hashable], frame: pd.DataFrame | None, namespace: Mapping[str, Any]
    ) -> None:
        """Dask data have no `frame`."""
        self.labels, self.frame, self.namespace = labels, frame, namespace
        self.n = None if frame is None else len(frame)
        self.position = dict(zip(labels, range(len(labels)), strict=True))
        self.expressions: dict[str, Expression] = {}
        self.spelling: dict[int, str] = {}  # columns written as Q("...")
        self.smoothed: dict[Key, Key] = {}  # the x of each s(x)
        self.random: dict[str, str] = {}  # each re(), as it was written
        self.vectors: dict[str, Any] = {}  # the caller's variables that have a value for each row

    def factor(self, text: str) -> Key:
        if text in self.position:  # also `class` and `Sepal.Length`, which Python would misread
            return self.position[text]
        if text.isdecimal() and int(text) in self.position:
            return self.position[int(text)]
        try:
            tree = ast.parse(text, mode="eval")
        except (SyntaxError, ValueError):
            raise FormulaError(
                f"The term {show(text)} is neither a column nor a Python expression. Join terms "
                f"with '+', and write awkward names as Q('a name'). "
                + explain_absent(text, self.labels)
            ) from None
        self._refuse_bar(tree.body, text)
        if isinstance(call := tree.body, ast.Call) and self.is_re(call):
            return self._random(call, text)
        binder = _Binder(self, tree, text)
        code = ast.unparse(binder.visit(tree))
        name = _patsy_label(text)
        if not binder.columns:
            raise FormulaError(
                f"The term {show(text)} uses no column of the data. Remove it; only 0 and 1, "
                "which stand for the intercept, may stand alone."
            )
        if code == "_c0" and binder.columns[0] in self.position:
            self.spelling.setdefault(self.position[binder.columns[0]], name)
            return self.position[binder.columns[0]]
        found = Expression(name, code, binder.columns, binder.transforms, binder.bindings)
        if found.is_smooth:
            self._name_smooth(found, text)
        self.expressions[found.name] = found
        return found.name

    def is_re(self, call: ast.Call) -> bool:
        return _dotted(call.func) == ["re"] and not callable(self.variable("re"))

    def _random(self, call: ast.Call, text: str) -> str:
        """Return the key of re(g) or re(g, K), which is "re(g)" for both."""
        given = [*call.args, *(item.value for item in call.keywords if item.arg == "K")]
        if not 1 <= len(call.args) <= len(given) == len(call.args) + len(call.keywords) <= 2:
            raise FormulaError(f"{show(text)} must be written as re(g) or re(g, K).")
        if self.frame is None:
            raise NotAvailableError("re() is not available for Dask data. Fit them in memory.")
        written, binder = ast.unparse(given[0]), _Binder(self, given[0], text)
        code = ast.unparse(binder.visit(given[0]))
        name = f"re({binder.columns[0] if code == '_c0' else written})"
        if not binder.columns:
            raise FormulaError(f"{show(text)} names no column. Write the column without quotes.")
        if self.random.setdefault(name, text).replace(" ", "") != text.replace(" ", ""):
            raise FormulaError(
                f"The formula has {name} twice, in different ways. Keep one, or give the second a "
                "copy of the column under another name."
            )
        if name not in self.expressions:
            found = Expression(
                name,
                f"_C({code})",
                binder.columns,
                binder.transforms,
                binder.bindings,
                is_random=True,
            )
            if given[1:]:
                found.relationship = relationship(self._value_of(given[1], text), name)
            self.expressions[name] = found
        return name

    def _value_of(self, node: ast.expr, text: str) -> Any:
        names = {x.id: self.variable(x.id) for x in ast.walk(node) if isinstance(x, ast.Name)}
        try:
            return eval(ast.unparse(node), {k: x for k, x in names.items() if x is not _ABSENT})
        except Exception as error:
            raise FormulaError(
                f"The K of {show(text)} cannot be computed: {error}. Define it before the call."
            ) from error

    def _refuse_bar(self, node: ast.expr, text: str) -> None:
        """Refuse the '|' of fixest and lme4, which Python would take for the or of truth values."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)):
            return
        names = [ast.unparse(side) for side in (node.left, node.right)]
        kinds = [
            self.frame[x].dtype.kind for x in names if self.frame is not None and x in self.position
        ]
        if set(kinds) - {"b"} or names[0] in ("0", "1") or names[1].startswith("C("):
            raise FormulaError(
                f"A formula has no '|' for groups, as in {show(text)}. For a random effect of g, "
                "write re(g). For fixed effects, add C(g) and pass unpenalized=['g']."
            )

    def _name_smooth(self, found: Expression, text: str) -> None:
        """Call it s(x), whatever its k, and record the key of x."""
        call, kinds = ast.parse(text, mode="eval").body, [x.kind for x in found.transforms]
        is_alone = isinstance(call, ast.Call) and _dotted(call.func) == ["s"]
        if not isinstance(call, ast.Call) or not is_alone or "s" in kinds[1:]:
            raise FormulaError(f"In {show(text)}, s() must be a term by itself. Move it out.")
        if len(call.args) != 1 or any(item.arg != "k" for item in call.keywords):
            raise FormulaError(
                f"{show(text)} must be written as s(x) or s(x, k=10). There are no tensor "
                "products, so give each predictor its own s()."
            )
        inner = self.factor(ast.unparse(call.args[0]))
        found.name = f"s({inner if isinstance(inner, str) else self.labels[inner]})"
        if found.name in self.smoothed and self.expressions[found.name].code != found.code:
            raise FormulaError(f"The formula has {found.name} twice, in different ways. Keep one.")
        self.smoothed[found.name] = inner

    def shared_smooth(self, column: int, k: int) -> str | None:
        """Return the key of a column's curve under s(.), if it has k distinct numbers."""
        if self.frame is None:
            raise NotAvailableError(
                "s(.) learns from whole columns, which is not available for Dask data. Fit a "
                "sample in memory."
            )
        label, values = self.labels[column], self.frame.iloc[:, column]
        if values.dtype.kind not in "iuf" or values.nunique() < k:
            return None
        name, code = f"s({label})", f"_t0(_c0, k={k}, or_fewer=True)"
        self.expressions[name] = Expression(name, code, [label], [Transform("s", "s(.)")], {})
        self.smoothed[name] = column
        return name

    def variable(self, name: str) -> Any:
        try:
            return self.namespace[name]
        except KeyError:
            return np if name == "np" else _ABSENT

    def column_named(self, name: str) -> str | None:
        if name in self.position:
            return name
        # Python normalises identifiers: the micro sign, for one, becomes a Greek mu.
        exotic = (s for s in self.labels if isinstance(s, str) and not s.isascii())
        return next((s for s in exotic if unicodedata.normalize("NFKC", s) == name), None)


def _patsy_label(text: str) -> str:
    """Return patsy's label for an expression."""
    if re.fullmatch(r"""[\w.]+(\(([\w.]+|"[^"]*"|'[^']*')\))?""", text):
        return text
    from patsy import EvalFactor

    return str(EvalFactor(text).name())


def _dotted(node: ast.AST) -> list[str]:
    """Return ["a", "b"] for a.b, and nothing for what is not a chain of names."""
    if isinstance(node, ast.Attribute):
        head = _dotted(node.value)
        return [*head, node.attr] if head else []
    return [node.id] if isinstance(node, ast.Name) else []


class _Binder(ast.NodeTransformer):
    """Rewrites an expression in the stand-ins that `Expression` describes."""

    def __init__(self, scope: Scope, tree: ast.AST, text: str) -> None:
        self.scope, self.text = scope, text
        self.columns: list[Hashable] = []
        self.transforms: list[Transform] = []
        self.bindings: dict[str, Binding] = {}
        self.in_setting = False
        nodes = list(ast.walk(tree))
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        self.local |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise FormulaError(
                f"In {show(self.text)}, '^' is Python's exclusive or. For a power, write I(x**2)."
            )
        return self.generic_visit(node)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        before, self.in_setting = self.in_setting, node.arg in _SETTINGS
        self.generic_visit(node)
        self.in_setting = before
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        label = self.scope.column_named(node.id)
        return self._outside(node) if label is None else self._column(label)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        path = _dotted(node)
        if path and ".".join(path) in self.scope.position:
            return self._column(".".join(path))
        if path and path[0] not in self.local:
            owner = self._look_up(path[:-1])
            # np.log means NumPy's even beside a column called np. A submodule is bound by
            # itself, since importing its package may not bring it in.
            if isinstance(owner, ModuleType) and hasattr(owner, path[-1]):
                name = "__".join(path[:-1])
                self.bindings[name] = Binding.capture(owner)
                return ast.Attribute(ast.Name(name), node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        path = _dotted(node.func)
        function = self._look_up(path)
        builtin = _builtin_name(path, function)
        if len(path) == 1 and path[0] in _FROM_R and not callable(function):
            raise FormulaError(f"{show(self.text)} cannot be in a formula. {_FROM_R[path[0]]}")
        if self.scope.is_re(node):
            raise FormulaError(f"In {show(self.text)}, re() must be a term by itself. Move it out.")
        if builtin == "Q":
            return self._quoted(node)
        if builtin in ("C", "I"):
            node.func = ast.Name(f"_{builtin}")
        elif builtin or hasattr(function, "__patsy_stateful_transform__"):
            custom = None if builtin else function.__patsy_stateful_transform__
            node.func = ast.Name(f"_t{len(self.transforms)}")
            self.transforms.append(Transform(builtin or "custom", path[-1], custom=custom))
        elif isinstance(node.func, ast.Name):
            node.func = node.func if node.func.id in self.local else self._outside(node.func, True)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _look_up(self, path: list[str]) -> Any:
        found = self.scope.variable(path[0]) if path else None
        for name in path[1:]:
            found = getattr(found, name, None) if isinstance(found, ModuleType) else None
        return found

    def _column(self, label: Hashable) -> ast.expr:
        if label not in self.columns:
            self.columns.append(label)
        return ast.Name(f"_c{self.columns.index(label)}")

    def _quoted(self, node: ast.Call) -> ast.AST:
        try:
            (argument,) = node.args
            if isinstance(argument, ast.Name) and self.scope.variable(argument.id) is not _ABSENT:
                label = self.scope.variable(argument.id)
            else:
                label = ast.literal_eval(argument)
            known = label in self.scope.position
        except (ValueError, TypeError):
            raise FormulaError(
                f"In {show(self.text)}, Q takes one name in quotes, as in Q('a name')."
            ) from None
        if not known:
            raise self._unknown(label)
        return self._column(label)

    def _outside(self, node: ast.Name, called: bool = False) -> ast.expr:
        name, value = node.id, self.scope.variable(node.id)
        if name in _CONTRASTS and not callable(value):
            value = Binding({"kind": "import", "module": "patsy", "name": name}).resolve(name, "")
        if value is _ABSENT and hasattr(builtins, name) and name != self.text:
            return node
        if value is _ABSENT and called:
            hint = f"Write np.{name}(...)." if hasattr(np, name) else "Define or import it first."
            raise FormulaError(f"The function {name!r} in {show(self.text)} is not defined. {hint}")
        if value is _ABSENT:
            raise self._unknown(name)
        if is_dask(value):
            raise NotAvailableError(
                f"{show(self.text)} uses the Dask collection {name!r} from outside the data. Make "
                "it a column with data.assign(), or if it is one number, .compute() it first."
            )
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        if isinstance(shape, tuple) and shape[:1] == (self.scope.n,) and not self.in_setting:
            if len(shape) > 1 or isinstance(value, pd.DataFrame):
                raise FormulaError(
                    f"{show(self.text)} uses the table {name!r} from outside the data, so it could "
                    "not be computed for new rows. Put its columns in the data and name them, or "
                    "pass it as exog."
                )
            self.scope.vectors[name] = value
            return self._column(name)
        if name == self.text:
            raise self._unknown(name)
        self.bindings[name] = Binding.capture(value)
        return node

    def _unknown(self, label: Hashable) -> FormulaError:
        return FormulaError(
            f"The formula uses {show(label)}, which is not a column of the data. "
            + explain_absent(label, self.scope.labels)
        )


def _builtin_name(path: list[str], function: Any) -> str | None:
    """Return which of the formula's own functions a call means, if any."""
    if callable(function):  # the caller's own function wins, unless it is patsy's
        from_patsy = str(getattr(function, "__module__", "")).startswith("patsy.")
        name = getattr(function, "__name__", "") if from_patsy else ""
        name = name if len(name) == 1 else name.lower()
    else:
        name = path[0] if len(path) == 1 else ""
    if name not in _FUNCTIONS:
        return None
    return "standardize" if name == "scale" else name
