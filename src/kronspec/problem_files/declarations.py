"""Which unknowns a problem file has, and which equation is each one's."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from ..equations.expression import Expression
from ..errors import counted
from .document import Entries, Entry
from .reader import Reader, as_list, vector_text
from .syntax import Node, TextError, parse_equation, parse_expression
from .unknowns import USUAL_NAME, Unknowns, listed_names, split_derivative
from .vocabulary import CONSTANTS, is_free_name

MAX_UNKNOWNS = 20  # a Jacobian has a block for each pair


class Equation(NamedTuple):
    """An unknown's equation, `expression` = 0, with its entry and, within a list, its text."""

    name: str
    expression: Expression
    entry: Entry
    text: str | None = None

    def placing_errors(self) -> AbstractContextManager[None]:
        return self.entry.placing_errors(self.text)


def declared_unknowns(top: Entries, definitions: Entries) -> Unknowns:
    """The keys of [equations], the list `unknowns`, or what a single equation differentiates."""
    equations, listing = _either(top, "equation"), _either(top, "unknown")
    assert equations is not None
    listed = listing and _listed(listing, definitions)
    if isinstance(equations.value, dict):
        keys = equations.entries(fold_case=False).values()
        for entry in keys:
            entry.refuse_if_misplaced()
        unknowns = _declared([(entry, entry.key) for entry in keys], equations, definitions)
        if listing and listed and {*listed.names} != {*unknowns.names}:
            raise listing.error(f"the equations are for {', '.join(unknowns.names)}")
        return unknowns
    if listed:
        return listed
    if len(texts := as_list(equations.value)) != 1:
        raise equations.error(
            'a list of equations needs its unknowns in the same order, as in unknowns = ["u", "v"]'
        )
    return Unknowns([_differentiated_name(str(texts[0]), definitions)])


def read_equations(top: Entries, reader: Reader) -> list[Equation]:
    """The equation of each unknown, in their order."""
    entry, names = _either(top, "equation"), reader.unknowns.names
    assert entry is not None
    if not isinstance(entry.value, dict):
        return _paired(names, entry, reader)
    keyed = reader.unknowns.keyed(entry)
    return [equation for keys, own in keyed for equation in _paired(keys, own, reader)]


def _paired(names: list[str], entry: Entry, reader: Reader) -> list[Equation]:
    """An entry's equations, which go to these unknowns in order."""
    found: list[tuple[Expression, Any]] = []
    for text in as_list(entry.value):
        place = text if isinstance(entry.value, list) else None
        found += [(part, place) for part in reader.equation(entry, text)]
    if len(found) != len(names):
        raise entry.error(
            f"this is {counted(len(found), 'equation')} for {counted(len(names), 'unknown')}, "
            f"{', '.join(names)}: each needs one, and a vector counts as its components"
        )
    return [Equation(name, part, entry, text) for name, (part, text) in zip(names, found)]


def _either(top: Entries, key: str) -> Entry | None:
    """The entry with a key or with its plural."""
    if key in top and f"{key}s" in top:
        raise top[f"{key}s"].error(f"this repeats {key!r}: keep one")
    return top.get(key) or top.get(f"{key}s")


def _listed(entry: Entry, definitions: Entries) -> Unknowns:
    if isinstance(entry.value, str):
        keys = listed_names(entry.value)
    else:
        keys = [vector_text(item) for item in as_list(entry.value)]
    if not all(isinstance(key, str) for key in keys):
        raise entry.error('this must be a list of names, as in ["u", "v"]')
    return _declared([(entry, key) for key in keys], entry, definitions)


def _declared(keys: list[tuple[Entry, str]], whole: Entry, definitions: Entries) -> Unknowns:
    """The unknowns of some keys, each a name, a list of names, or a definition that is one."""
    names: list[str] = []
    vectors = {}
    for entry, key in keys:
        own = listed_names(key) or [key]
        if len(own) == 1 and own[0] in definitions:
            key, own = own[0], _components(entry, definitions[own[0]])
            vectors[key] = own
        elif len(own) > 1:
            vectors[key] = own
        for name in own:
            if not (is_free_name(name) and name.isidentifier()):
                raise entry.error(f"{name[:40]!r} is built in or is no name: choose another")
            if name in names:
                raise entry.error(f"the unknown {name} is listed twice")
            names.append(name)
            if len(names) > MAX_UNKNOWNS:
                raise entry.error(f"there are more unknowns than the limit, {MAX_UNKNOWNS}")
    if not names:
        raise whole.error("this is empty")
    for name in names:
        if (stem := split_derivative(name)[0]) != name and stem in names:
            raise whole.error(f"{name} is a derivative of {stem}: give the unknown another name")
    return Unknowns(names, vectors)


def _components(entry: Entry, definition: Entry) -> list[str]:
    """The names in a definition such as U = "[u, v]"."""
    node = _parsed(definition)
    if node is None or node.kind != "list" or any(part.kind != "name" for part in node.parts):
        raise entry.error(
            f"{definition.key} is under [define] too, which only a vector of unknowns may be, as "
            'in U = "[u, v]"'
        )
    return [part.text for part in node.parts]


def _parsed(definition: Entry) -> Node | None:
    """A definition's syntax. A fault in it is left for the `Reader` to report."""
    try:
        return parse_expression(str(vector_text(definition.value)))
    except TextError:
        return None


def _differentiated_name(text: str, definitions: Entries) -> str:
    """u if an equation has it, and else a name without a value that stands in a derivative.

    Only one is taken, so any other is reported as a name that is not known.
    """
    try:
        waiting = [parse_equation(text)]
    except TextError:
        return USUAL_NAME
    unread, usual = dict(definitions), Unknowns([USUAL_NAME])
    by_lower_case = {name.lower(): name for name in definitions}
    operands, stems = [], []
    for node in waiting:  # the list grows meanwhile
        waiting += node.parts
        if node.kind == "call" and node.text.lower() in ("lap", "grad"):
            operands += [part.text for part in node.parts if part.kind == "name"]
        if node.kind != "name":
            continue
        if usual.find(node.text) and not {node.text, USUAL_NAME} & definitions.keys():
            return USUAL_NAME
        name = node.text if node.text in definitions else by_lower_case.get(node.text.lower())
        if name in unread and (syntax := _parsed(unread.pop(name))):
            waiting.append(syntax)
        elif name is None and split_derivative(node.text)[1]:
            stems.append(node.text)
    for word in operands + stems:
        name = split_derivative(word)[0]
        has_value = {word.lower(), name.lower()} & by_lower_case.keys() or name in CONSTANTS
        if is_free_name(name) and name.isidentifier() and not has_value:
            return name
    return USUAL_NAME
