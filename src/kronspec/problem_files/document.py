"""A TOML file as people really save it, and the place of each of its entries."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..errors import ProblemError

MAX_BYTES = 2**20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put in place of plain characters.
_TO_PLAIN_TEXT = str.maketrans(
    {
        **dict.fromkeys("\u2212\u2013\u2010\u2011\u2012\u2014", "-"),
        **dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " "),
        **dict.fromkeys("\u201c\u201d\u201e", '"'),
        **dict.fromkeys("\u2018\u2019", "'"),
        **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\u00ad", None),
    }
)
_WORD = r"""(?:"[^"]*"|'[^']*'|[\w-]+)"""
_PATH = rf"{_WORD}(?:\s*\.\s*{_WORD})*"
_KEY = re.compile(rf"\s*({_PATH})\s*=")
_HEADER = re.compile(rf"\s*\[\s*({_PATH})\s*\]\s*(#.*)?$")
_FENCE = re.compile(r"\s*(`{3,}[^`]*|~{3,}.*)$")


class FileError(ProblemError):
    """A fault in a problem file, whose message begins with the file's name and the place."""


def suggestion(word: str, known: Iterable[str], likely_meant: Mapping[str, str]) -> str | None:
    """Words that offer the known name nearest to a wrong one, if any is near."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:40], by_lower_case, 1)
    best = likely_meant.get(word.lower()) or (by_lower_case[close[0]] if close else None)
    return best and f"did you mean {best!r}?"


def decode(raw: bytes) -> str:
    """A file's text, with plain characters and line ends."""
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8"
    )
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # A byte of some old code page does no harm in a comment, and is reported anywhere else.
    text = raw.decode(encoding, "replace").translate(_TO_PLAIN_TEXT)
    return re.sub(r"\r+\n?", "\n", text).rstrip("\0\x1a")


def _without_fence(text: str) -> str:
    """A text with empty lines in place of the Markdown fence around it, if it has one."""
    lines = text.split("\n")
    filled = [k for k, line in enumerate(lines) if line.strip()[:1] not in ("", "#")]
    for k in filled[:1] + filled[-1:]:
        if _FENCE.match(lines[k]):
            lines[k] = ""
    return "\n".join(lines)


@dataclass(frozen=True)
class Entry:
    """One key of a document, as it was written, with its value and the tables that it is in."""

    document: "Document"
    tables: tuple[str, ...]
    key: str
    value: Any

    def error(self, message: str, text: str | None = None, offset: int = 0) -> FileError:
        """The error at this entry, or at an `offset` within `text`, a string in its value."""
        line, column = self.document.place((*self.tables, self.key), text, offset)
        place = f":{line}:{column}" if line else ""
        label = f"[{self._table}] {self.key[:40]}" if self.tables else self.key[:40]
        return FileError(f"{self.document.name}{place}: {label}: {message}")

    @property
    def _table(self) -> str:
        return ".".join([self.tables[0].strip().lower(), *self.tables[1:]])[:80]

    def refuse_if_misplaced(self) -> None:
        """Raise if this key, which its table has no use for, is one of the file's own."""
        if self.tables and self.key.strip().lower() in self.document.top_keys:
            raise self.error(f"this key belongs above the first table, not under [{self._table}]")

    @contextmanager
    def placing_errors(self, text: str | None = None) -> Iterator[None]:
        """A block in which a `ProblemError` without a place gets that of this entry or `text`."""
        try:
            yield
        except FileError:
            raise
        except ProblemError as error:
            raise self.error(str(error), text) from None

    def child(self, key: str, value: Any) -> "Entry":
        """An entry of this table."""
        return Entry(self.document, (*self.tables, self.key) if self.key else (), key, value)

    def entries(
        self,
        known: list[str] | None = None,
        likely_meant: Mapping[str, str] = {},
        fold_case: bool = True,
    ) -> dict[str, "Entry"]:
        """This table's entries, by key without spaces and, with `fold_case`, in lower case.

        If there is a list of `known` keys, any other is refused.
        """
        if not isinstance(self.value, dict):
            raise self.error(f"this must be a table: start it with a line [{self.key}]")
        result: dict[str, Entry] = {}
        for written, value in self.value.items():
            entry = self.child(written, value)
            key = "".join(written.split())
            key = key.lower() if fold_case else key
            if key in result:
                raise entry.error(
                    f"this repeats {result[key].key!r} but for case or spaces: keep one"
                )
            if key.lower() in self.document.reserved_keys and key not in (known or ()):
                entry.refuse_if_misplaced()
            if known is not None and key not in known:
                entry.refuse_if_misplaced()
                advice = suggestion(key, known, likely_meant) or f"the keys are {', '.join(known)}"
                raise entry.error(f"unknown key: {advice}")
            result[key] = entry
        return result


Entries = dict[str, Entry]


class Document:
    """A parsed TOML file, whose `root` entry holds all the others.

    `top_keys` are those that belong above the first table. No table may have the
    `reserved_keys` among them, not even as the name of a definition.
    """

    def __init__(
        self, name: str, raw: bytes, top_keys: list[str], reserved_keys: list[str]
    ) -> None:
        self.name, self.top_keys, self.reserved_keys = name, top_keys, reserved_keys
        if len(raw) > MAX_BYTES:
            raise FileError(f"{name}: the file is larger than the limit, {MAX_BYTES} bytes")
        self._text = _without_fence(decode(raw))
        try:
            self.root = Entry(self, (), "", tomllib.loads(self._text))
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(str(error)) from None
        except (RecursionError, ValueError):
            raise FileError(
                f"{name}: a list is nested too deeply, or a number is too long"
            ) from None

    def _syntax_error(self, message: str) -> FileError:
        """The error for one of tomllib's messages, with advice on its likely cause."""
        lines = self._text.split("\n")
        for number, line in enumerate(lines, start=1):
            if fence := _FENCE.match(line):
                return FileError(
                    f"{self.name}:{number}:{fence.start(1) + 1}: this is a Markdown fence: keep "
                    "only the lines inside one pair of fences"
                )
        found = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)", message)
        number, column = (int(found[1]), int(found[2])) if found and found[1] else (len(lines), 1)
        line = lines[number - 1]
        if "\ufffd" in line or "\0" in line:
            advice = "this is not UTF-8 text, so save it as that"
        elif re.match(r"\s*([xyzXYZ]\s*\+|\*)\s*=", line):
            advice = 'put the face in quotes, as in "x+" = "u = 0"'
        elif re.match(r"\s*\w+\s*,[\w\s,]*=", line):
            advice = 'put a list of unknowns in quotes, as in "u, v" = ...'
        elif (key := re.match(r"\s*(\w+)\s*=", line)) and not key[1].isascii():
            advice = f'put a key with such letters in quotes, as in "{key[1][:40]}" = ...'
        elif re.search(r"=\s*-?\d+,\d", line):
            advice = "write decimals with a point, as in 0.5"
        elif "twice" in message or "overwrite" in message:
            advice = "keep one of the two; a list gives a face several conditions"
        else:
            advice = 'write key = value, with an expression in quotes, as in "2*pi"'
        problem = message[: found.start()] if found else message
        return FileError(f"{self.name}:{number}:{column}: {problem[:80]}: {advice}")

    def place(self, path: tuple[str, ...], text: str | None, offset: int) -> tuple[int, int]:
        """The line and column of an entry, or else of the nearest table around it, or zeros."""
        table: tuple[str, ...] = ()
        start, best, at = 0, 0, -1
        for line in self._text.split("\n"):
            header, assignment = _HEADER.match(line), _KEY.match(line)
            table = _words(header[1]) if header else table
            own = (*table, *_words(assignment[1])) if assignment else table if header else ()
            shared = min(len(own), len(path))
            if shared > best and own[:shared] == path[:shared]:
                best, at = shared, start + len(line) - len(line.lstrip())
                if text and assignment:
                    within = self._text.find(text, start + assignment.end())
                    at = within + offset if within >= 0 else at
            start += len(line) + 1
        if at < 0:
            return 0, 0
        return self._text.count("\n", 0, at) + 1, at - self._text.rfind("\n", 0, at)


def _words(path: str) -> tuple[str, ...]:
    """The keys within a dotted one."""
    return tuple(word.strip("\"'") for word in re.findall(_WORD, path))
