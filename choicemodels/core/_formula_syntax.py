"""What a formula may contain, so that reading one from a file runs no code of the file's.

formulaic evaluates each factor as Python. A factor is accepted only if it is arithmetic on columns
and constants, with calls of the functions listed here or of functions that the user supplies.
"""

import ast
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

_MATH = (
    "abs absolute arcsinh arctan cbrt ceil clip cos exp expm1 floor log log10 log1p log2 maximum "
    "minimum power round sign sin sqrt square tanh where"
)
_TRANSFORMS = "C Diff Helmert I Poly Q Sum Treatment bs cc center cr cs poly scale standardize"
_CONTRASTS = "diff helmert poly sum treatment SAS"
NUMPY_FUNCTIONS = tuple(_MATH.split())
BUILT_IN = frozenset(
    [
        *_TRANSFORMS.split(),
        *NUMPY_FUNCTIONS,
        *(f"np.{name}" for name in NUMPY_FUNCTIONS),
        *(f"contr.{name}" for name in _CONTRASTS.split()),
    ]
)
_CONTAINERS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Constant)
_OPERATORS = (ast.operator, ast.cmpop, ast.USub, ast.UAdd, ast.Load)
_QUOTED = re.compile(r"`([^`]*)`")


def is_formula(features: Any) -> bool:
    """Return whether a ``*features`` argument is a formula."""
    return isinstance(features, str) and features.lstrip().startswith("~")


def formula_in(features: Any) -> str | None:
    """Return the formula that an argument is, bare or as a list's only item; else None."""
    if isinstance(features, list | tuple) and len(features) == 1:
        features = features[0]
    return features if is_formula(features) else None


@dataclass
class Usage:
    """The columns that an expression reads, and the user's own functions that it calls."""

    columns: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)


def parse(text: str) -> Any:
    """Return formulaic's terms of a formula. Parsing evaluates nothing."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = Formula(text.lstrip().removeprefix("~"))
        if not all(hasattr(term, "factors") for term in terms):
            raise ValueError("it must have one part, with nothing before the ~")
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from error
    return terms


@lru_cache(maxsize=256)
def formula_usage(text: str) -> Usage:
    """Return what a whole formula uses; raise a ValueError if it holds anything else."""
    parts = [factor_usage(factor) for term in parse(text) for factor in term.factors]
    return Usage(
        list(dict.fromkeys(name for part in parts for name in part.columns)),
        list(dict.fromkeys(name for part in parts for name in part.functions)),
    )


def factor_usage(factor: Any) -> Usage:
    """Return what one of formulaic's factors uses."""
    if factor.eval_method.value != "python":
        return Usage([factor.expr] if factor.eval_method.value == "lookup" else [])
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        quoted[name := f"quoted_column_{len(quoted)}"] = match[1]
        return name

    # A backtick inside a string would make this check read other code than formulaic does.
    if "`" in factor.expr and re.search(r"['\"#\\]", _QUOTED.sub("", factor.expr)):
        _require_balanced_quotes(factor.expr)
    usage = Usage()
    try:
        _visit(ast.parse(_QUOTED.sub(placeholder, factor.expr), mode="eval").body, usage)
    except SyntaxError as error:
        raise ValueError(
            f"A formula cannot hold {factor.expr!r}: {error.msg}. It may use columns, numbers, "
            "arithmetic, comparisons and calls of functions. Compute anything else as a column."
        ) from error
    usage.columns = [quoted.get(name, name) for name in usage.columns]
    return usage


def _require_balanced_quotes(expression: str) -> None:
    outside = _QUOTED.split(expression)[::2]
    plain = r"""(?:[^'"#\\]|'[^'\\]*'|"[^"\\]*")*"""
    if not all(re.fullmatch(plain, piece) for piece in outside):
        raise ValueError(f"A formula cannot hold {expression!r}, with a backtick inside quotes.")


def _visit(node: ast.AST, usage: Usage) -> None:
    if isinstance(node, ast.Name):
        usage.columns.append(node.id)
    elif isinstance(node, ast.Call):
        _visit_call(node, usage)
    elif isinstance(node, ast.Attribute) and ast.unparse(node) in BUILT_IN:
        return
    elif isinstance(node, _CONTAINERS + _OPERATORS):
        for child in ast.iter_child_nodes(node):
            _visit(child, usage)
    else:
        raise SyntaxError(f"{ast.unparse(node) or type(node).__name__} is not allowed")


def _visit_call(node: ast.Call, usage: Usage) -> None:
    name = ast.unparse(node.func)
    if not re.fullmatch(r"[^\W_]\w*(\.[^\W_]\w*)*", name):
        raise SyntaxError(f"{name} is not the name of a function")
    if name == "Q":
        if len(node.args) != 1 or node.keywords or not isinstance(node.args[0], ast.Constant):
            raise SyntaxError("Q takes the name of a column, in quotes")
        usage.columns.append(str(node.args[0].value))
        return
    if name not in BUILT_IN:
        usage.functions.append(name)
    for argument in (*node.args, *node.keywords):
        is_contrast = name == "C" and isinstance(argument, ast.Name) and argument.id in BUILT_IN
        if not (is_contrast and argument is not node.args[0]):
            _visit(argument, usage)


def find_function(name: str) -> Callable[..., Any]:
    """Return the user's function of this name, from the code that called the package."""
    first, *attributes = name.split(".")
    frame: Any = sys._getframe(1)
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("choicemodels", "sklearn", "joblib"):
            found = frame.f_locals.get(first, frame.f_globals.get(first))
            for attribute in attributes:
                found = getattr(found, attribute, None)
            if callable(found):
                return found
        frame = frame.f_back
    raise ValueError(
        f"A formula calls {name}, which is neither one of the functions that formulas know nor "
        "defined where fit was called. Workers in other processes cannot see your functions: "
        "there, compute the value as a column."
    )
