"""A problem file's unknowns: their names, their symbols, and the keys that stand for them."""

import re
from collections.abc import Iterable, Mapping, Sequence

from ..equations.expression import U_T, U_TT, Placeholder, U, Unknown
from .document import Entry, suggestion
from .vocabulary import DERIVATIVE_LETTERS

USUAL_NAME = "u"


def split_derivative(word: str) -> tuple[str, str]:
    """A word such as u_xy as u and xy. Any other has no letters."""
    stem, _, letters = word.rpartition("_")
    return (stem, letters) if stem and letters and {*letters} <= DERIVATIVE_LETTERS else (word, "")


def listed_names(text: str) -> list[str]:
    """The words of a text such as "u, v" or "[u, v]"."""
    return re.findall(r"[^\s,()\[\]]+", text)


class Unknowns:
    """The functions that a file solves for.

    A single one has the symbols of a linear equation, and becomes an `Unknown` only if need be.

    Attributes
    ----------
    names : list of str
    vectors : dict
        The components of each vector of unknowns, by its name or its key.
    symbols, rates, accelerations : dict
        By name: the unknown, and its first and second derivatives in time.
    """

    def __init__(self, names: Sequence[str], vectors: Mapping[str, list[str]] = {}) -> None:
        self.names, self.vectors, self.is_single = list(names), dict(vectors), len(names) == 1
        single = self.is_single
        self.symbols = {name: U if single else Unknown(name) for name in names}
        self.rates = {name: U_T if single else Placeholder(f"<{name}_t>") for name in names}
        self.accelerations = {n: U_TT if single else Placeholder(f"<{n}_tt>") for n in names}

    @property
    def is_usual(self) -> bool:
        """Whether there is u alone, whose letter case does not matter."""
        return self.names == [USUAL_NAME]

    def find(self, word: str) -> tuple[str, str] | None:
        """The unknown that a word names, and the letters of its derivative."""
        word = word.lower() if self.is_usual else word
        name, letters = (word, "") if word in self.names else split_derivative(word)
        return (name, letters) if name in self.names else None

    def among(self, symbols: Iterable[str]) -> list[str]:
        """The names of the unknowns that have one of these symbols."""
        present = {*symbols}
        return [name for name, symbol in self.symbols.items() if symbol.name in present]

    def of_key(self, key: str) -> list[str]:
        """The unknowns that a key stands for, if it is one of them, a vector, or a list."""
        names = [one for word in listed_names(key) for one in self.vectors.get(word, [word])]
        return names if {*names} <= {*self.names} else []

    def keyed(self, table: Entry) -> list[tuple[list[str], Entry]]:
        """The entries of a table by unknown, each with the unknowns that it is for."""
        found: list[tuple[list[str], Entry]] = []
        for entry in table.entries(fold_case=False).values():
            if not (names := self.of_key(entry.key)):
                entry.refuse_if_misplaced()
                advice = suggestion(entry.key, [*self.names, *self.vectors], {})
                listing = f"they are {', '.join(self.names)}"
                raise entry.error(f"this is none of the unknowns: {advice or listing}")
            taken = [name for earlier, _ in found for name in earlier] + names
            if repeated := [name for name in names if taken.count(name) > 1]:
                raise entry.error(f"this gives {repeated[0]} a second time: keep one")
            found.append((names, entry))
        return found
