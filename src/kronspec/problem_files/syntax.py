"""The grammar of expressions and equations. Text is parsed, and is never run as Python."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

MAX_LENGTH = 10_000
MAX_NESTING = 40  # well within Python's limit on recursion

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SYMBOLS = {"**": "^", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "≤": "<=", "≥": ">="}
_LETTERS = {"π": "pi", "λ": "lambda"}
_TOKEN = re.compile(
    r"""\s*(?: (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)?
                         (?:[jJ] (?![^\W⁰¹²³⁴⁵⁶⁷⁸⁹]))? )
             | (?P<power> ⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+ )
             | (?P<name> [^\W\d⁰¹²³⁴⁵⁶⁷⁸⁹] [^\W⁰¹²³⁴⁵⁶⁷⁸⁹]* )
             | (?P<symbol> \*\* | [<>!]= | \S ) )""",
    re.VERBOSE,
)
_ADVICE = {
    ",": "write decimals with a point, as in 0.5",
    "=": "an equation has a single =, and other expressions have none",
    ".": "write names with no prefix, as in sin(x)",
    "'": "write derivatives as u_x or u_xx",
    "|": "write abs(x), or join two comparisons by the word or",
    "&": "join two comparisons by the word and",
    "!=": "the comparisons are <, <=, > and >=",
    "?": "write where(x < 0, a, b)",
    "∇": "write grad(u), div(...) or lap(u)",
    "∂": "write derivatives as u_x or u_xx",
    "\ufffd": "the file is not UTF-8, so save it as that",
}


class TextError(Exception):
    """A fault in the text of an expression, `offset` characters into it."""

    def __init__(self, message: str, offset: int) -> None:
        super().__init__(message)
        self.offset = offset


@dataclass(frozen=True)
class Node:
    """Syntax: a number, name, call, list, negation, power, comparison, "and", "or", sum or product.

    The `text` of a sum or a product has the operator before each of its parts but the first.
    """

    kind: str
    text: str
    offset: int
    parts: tuple["Node", ...] = ()


def parse_expression(text: str) -> Node:
    """The syntax of an expression."""
    parser = _Parser(text)
    node = parser.expression()
    parser.expect("")
    return node


def parse_equation(text: str) -> Node:
    """The syntax of an equation's left side minus its right."""
    parser = _Parser(text)
    left = parser.expression()
    if parser.token.text == "":
        raise TextError("an equation needs two sides, as in 'u = 0'", parser.token.offset)
    parser.expect("=")
    right = parser.expression()
    parser.expect("")
    return Node("sum", "-", left.offset, (left, right))


def _tokens(text: str) -> list[Node]:
    """The numbers, names and symbols of a text, and an empty symbol for its end."""
    if len(text) > MAX_LENGTH:
        raise TextError(f"the expression is longer than the limit, {MAX_LENGTH} characters", 0)
    tokens: list[Node] = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = match.lastgroup or ""
        word, offset = match[kind], match.start(kind)
        if kind == "power":
            tokens += (
                Node("symbol", "^", offset),
                Node("number", word.translate(_SUPERSCRIPTS), offset),
            )
        else:
            tokens.append(Node(kind, {**_SYMBOLS, **_LETTERS}.get(word, word), offset))
    return [*tokens, Node("symbol", "", len(text.rstrip()))]


class _Parser:
    """A recursive-descent parser, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self._tokens, self._depth = _tokens(text)[::-1], 0

    @property
    def token(self) -> Node:
        return self._tokens[-1]

    def _take(self, *symbols: str) -> Node | None:
        """The next token, which is consumed, if it is one of these symbols."""
        is_wanted = self.token.kind == "symbol" and self.token.text in symbols
        return self._tokens.pop() if is_wanted else None

    def expect(self, symbol: str) -> None:
        if not self._take(symbol):
            raise self._unexpected(repr(symbol) if symbol else "an operator")

    def _unexpected(self, wanted: str) -> TextError:
        found = self.token
        if not found.text:
            return TextError(f"the expression ends too soon: expected {wanted}", found.offset)
        if found.text in ("if", "else"):
            advice = _ADVICE["?"]
        elif found.kind != "symbol" or found.text == "(":
            advice = "write * for a product, as in 2*x, and parentheses for a call, as in sin(x)"
        elif found.text == ")" and wanted == "an operator":
            advice = "it closes no parenthesis"
        else:
            advice = _ADVICE.get(found.text, f"expected {wanted}")
        return TextError(f"unexpected {found.text[:20]!r}: {advice}", found.offset)

    def expression(self) -> Node:
        return self._logic("or", partial(self._logic, "and", self._comparison))

    def _logic(self, word: str, operand: Callable[[], Node]) -> Node:
        # Only here is the word an operator, so a file may still define it as a name.
        parts = [operand()]
        while self.token.kind == "name" and self.token.text.lower() == word:
            self._tokens.pop()
            parts.append(operand())
        return Node(word, "", parts[0].offset, tuple(parts)) if parts[1:] else parts[0]

    def _comparison(self) -> Node:
        """A sum, or a chain such as 0 < x < 1, which holds where each link does."""
        left, links = self._sum(), []
        while sign := self._take("<", "<=", ">", ">="):
            right = self._sum()
            links.append(Node("comparison", sign.text, left.offset, (left, right)))
            left = right
        return Node("and", "", links[0].offset, tuple(links)) if links else left

    def _sum(self) -> Node:
        return self._chain("sum", self._product, "+", "-")

    def _product(self) -> Node:
        return self._chain("product", self._factor, "*", "/")

    def _chain(self, kind: str, operand: Callable[[], Node], *symbols: str) -> Node:
        parts, signs = [operand()], ""
        while sign := self._take(*symbols):
            parts.append(operand())
            signs += sign.text
        return Node(kind, signs, parts[0].offset, tuple(parts)) if signs else parts[0]

    def _factor(self) -> Node:
        self._depth += 1
        if self._depth > MAX_NESTING:
            message = f"the expression is nested deeper than the limit, {MAX_NESTING} levels"
            raise TextError(message, self.token.offset)
        if sign := self._take("+", "-"):
            node = self._factor()
            node = Node("negation", "-", sign.offset, (node,)) if sign.text == "-" else node
        else:
            node = self._atom()
            if self._take("^"):
                node = Node("power", "^", node.offset, (node, self._factor()))
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        start = self.token
        if self._take("("):
            node = self.expression()
            self.expect(")")
            return node
        if self._take("["):
            return Node("list", "", start.offset, self._items("]"))
        if start.kind == "symbol":
            raise self._unexpected("a number, a name or '('")
        self._tokens.pop()
        if start.kind == "name" and self._take("("):
            return Node("call", start.text, start.offset, self._items(")"))
        return start

    def _items(self, closer: str) -> tuple[Node, ...]:
        items = [self.expression()]
        while self._take(","):
            items.append(self.expression())
        self.expect(closer)
        return tuple(items)
