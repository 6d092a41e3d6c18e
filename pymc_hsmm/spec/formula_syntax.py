"""From the text of a formula to its terms, and a checked syntax tree for each of their factors.

Formulas come from files, so their text is never handed to anything that could run it. Every
column, call and `{...}` is cut out here, parsed once, and checked. Formulaic sees only the
neutral names that take their places, and works out the terms of `a * b` or `(a + b) ** 2`.
`formula_values` then walks those very trees.
"""

import ast
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from pymc_hsmm.limits import MAX_FORMULA, MAX_TERMS, require_at_most

WINDOWS = ("mean", "sum", "min", "max")
TRANSFORMS = (
    "C", "I", "center", "scale", "poly", "cr", "cc", "log", "log10", "exp", "bs", "sqrt", "abs",
    "log1p", "sin", "cos", *WINDOWS, "lag", "daily", "yearly",
)  # fmt: skip

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# A quoted column, a string, a number, or a name that is neither called nor a keyword argument.
_TOKEN = re.compile(rf"`([^`]*)`|{_STRING}|\d[\w.]*|([^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=[^=])|[\w.]+")
_COLUMN = re.compile(r"column_(\d+)_")
_FACTOR = re.compile(r"factor_\d+_")
_BRACKET = re.compile(rf"{_STRING}|[()\[\]{{}}]")
# All that may stand between the factors, and so all that Formulaic's parser is ever shown.
_ALGEBRA = re.compile(r"(?:%in%|[-+*/:^~|()\[\]\s]|[0-9.]++(?!\w))+")
_FACTOR_START = re.compile(r"[\w.]+[(\[]?|\{")
_SYNTAX = (ast.keyword, ast.Load, ast.Constant, ast.List, ast.UnaryOp, ast.Compare)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop)
_DEEPEST = 300  # levels of one factor's tree
_MOST_PRODUCTS = 100_000  # that Formulaic may form, before it drops the equal ones


class Syntax(NamedTuple):
    """A parsed formula.

    Attributes
    ----------
    names : the columns that it mentions; a tree calls the k-th of them `column_k_`
    terms : Formulaic's, whose factors are numbers or keys of `trees`
    """

    names: list[str]
    terms: formulaic.SimpleFormula
    trees: dict[str, ast.expr]

    def shown(self, text: str) -> str:
        """Spell the neutral names in a label or a message as the user did."""
        return _spelled(text, self.names, self.trees)


def formula_columns(text: str) -> list[str]:
    """Return the column names that a formula mentions."""
    require_at_most(len(text), MAX_FORMULA, "characters in a formula")
    names = (match[1] or match[2] for match in _TOKEN.finditer(text))
    return list(dict.fromkeys(n for n in names if n and n not in ("True", "False", "None")))


def column_number(node: ast.AST) -> int | None:
    """Return the place among `names` of the column that a node stands for, if it is one."""
    match = _COLUMN.fullmatch(node.id) if isinstance(node, ast.Name) else None
    return None if match is None else int(match[1])


def _spelled(text: str, names: list[str], trees: dict[str, ast.expr]) -> str:
    columns = {f"column_{k}_": name for k, name in enumerate(names)}
    text = _FACTOR.sub(lambda x: ast.unparse(trees[x[0]]) if x[0] in trees else x[0], text)
    return _COLUMN.sub(lambda x: columns.get(x[0], x[0]), text)


def _pieces(text: str) -> Iterator[tuple[bool, str]]:
    """Cut a formula into factors, marked True, and the algebra between them."""
    at = 0
    while at < len(text):
        if algebra := _ALGEBRA.match(text, at):
            yield False, algebra[0]
            at = algebra.end()
            continue
        if (start := _FACTOR_START.match(text, at)) is None:
            raise SyntaxError(f"unexpected {text[at]!r}")
        end = start.end() if start[0][-1] not in "([{" else _closed(text, start.end() - 1)
        yield True, text[at + 1 : end - 1] if start[0] == "{" else text[at:end]
        at = end


def _closed(text: str, opening: int) -> int:
    """Return the place after the bracket that closes this one."""
    depth = 0
    for match in _BRACKET.finditer(text, opening):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return match.end()
    raise SyntaxError(f"{text[opening]!r} is never closed")


def _is_allowed(tree: ast.AST, n_columns: int) -> bool:
    waiting = [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            allowed = isinstance(node.func, ast.Name) and node.func.id in TRANSFORMS
            # Formulaic's transforms keep their fitted state in arguments such as `_state`.
            allowed &= all(x.arg and not x.arg.startswith("_") for x in node.keywords)
            children.remove(node.func)
        elif isinstance(node, ast.Name):
            allowed = column_number(node) in range(n_columns)
        elif isinstance(node, ast.BinOp):
            allowed = any(isinstance(x, ast.Name) for x in ast.walk(node))
        else:
            allowed = isinstance(node, _SYNTAX + _OPERATORS)
        if not allowed or depth > _DEEPEST:
            return False
        waiting += [(child, depth + 1) for child in children]
    return True


def _tree(code: str) -> ast.expr:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of odd escapes in strings
        return ast.parse(code.strip(), mode="eval").body


def _n_products(root: Any) -> float:
    """Bound the number of terms that Formulaic forms as it expands a parsed formula."""
    nodes = [root]
    for node in nodes:  # it grows, so that each node stands before its arguments
        nodes += node.args if isinstance(node, ASTNode) else []
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        count = 1.0
        if isinstance(node, ASTNode):
            symbol, own = node.operator.symbol, [counts[id(x)] for x in node.args]
            count = sum(own) * (symbol != ":") + math.prod(own) * (symbol in ("*", ":"))
            if symbol in ("**", "^"):
                power = str(getattr(node.args[1], "token", ""))
                if not power.isdecimal() or not 0 < int(power) <= 30:
                    raise SyntaxError(f"{symbol} between terms needs a whole number from 1 to 30")
                count = own[0] ** int(power)
        if count > _MOST_PRODUCTS:
            return count
        counts[id(node)] = count
    return count


def parse(text: str) -> Syntax:
    """Read a right-hand side, or raise a ValueError that says what is wrong with it."""
    names = formula_columns(text)
    aliases = {name: f"column_{k}_" for k, name in enumerate(names)}
    trees: dict[str, ast.expr] = {}
    keys: dict[str, str] = {}  # of equal factors, however they are spaced or quoted
    try:
        neutral = ""
        for is_factor, piece in _pieces(
            _TOKEN.sub(lambda x: aliases.get(x[1] or x[2], x[0]), text)
        ):
            if is_factor:
                tree = _tree(piece)
                key = keys.setdefault(ast.unparse(tree), f"factor_{len(keys)}_")
                trees[key], piece = tree, f" {key} "
            neutral += piece
        if _n_products(DefaultFormulaParser().get_ast(neutral)) > _MOST_PRODUCTS:
            raise SyntaxError(f"it expands to more than the limit of {MAX_TERMS:,} terms")
        terms = formulaic.Formula(neutral)
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        cause = _spelled((str(error) or "it is nested too deeply").splitlines()[0], names, trees)
        raise ValueError(f"Cannot read the formula {text[:200]!r}: {cause}") from None
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ):  # as from brackets that do not pair
        raise ValueError(f"Cannot read the formula {text[:200]!r}: it is malformed.") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ValueError(f"Give only the right-hand side of the formula {text!r}.")
    used = {factor.expr for term in terms for factor in term.factors}
    syntax = Syntax(names, terms, {key: tree for key, tree in trees.items() if key in used})
    for key, tree in syntax.trees.items():
        if not _is_allowed(tree, len(names)):
            raise ValueError(
                f"The formula term `{syntax.shown(key)[:200]}` is not allowed. A formula may use "
                f"columns, arithmetic on them, and these transforms: {', '.join(TRANSFORMS)}."
            )
    if "1" not in [str(term) for term in terms]:
        raise ValueError(f"The formula {text!r} must keep its intercept.")
    require_at_most(len(terms) - 1, MAX_TERMS, "terms in a formula")
    return syntax
