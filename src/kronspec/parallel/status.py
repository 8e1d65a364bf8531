"""The line on a terminal that tells what a long call is doing."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from .._types import Comm

_DELAY, _PERIOD = 1.0, 0.25  # seconds until the line appears, and between its updates
_USUAL_COLUMNS = 80
_ERASE = "\r\x1b[K"


class Level(IntEnum):
    """The nested loops of a solver, from the outermost."""

    SPACE = 0
    STEP = 1
    ITERATION = 2


class _Line(threading.Thread):
    """A thread draws the line, so that its clock runs during a direct solve too."""

    def __init__(self, title: str) -> None:
        super().__init__(daemon=True)
        self._title, self.is_over = title, threading.Event()
        self.notes = {Level.SPACE: "looking at the data"}

    def run(self) -> None:
        start = time.monotonic()
        if self.is_over.wait(_DELAY):
            return
        while True:
            minutes, seconds = divmod(int(time.monotonic() - start), 60)
            text = f"{self._title} [{minutes}:{seconds:02}] {', '.join(self.notes.values())}"
            while len(text) >= _columns() and text:
                text = text.rpartition(", ")[0]
            _write(f"{_ERASE}{text}\r")  # the cursor goes back, so that a warning covers the line
            if self.is_over.wait(_PERIOD):
                return _write(_ERASE)


_lines: list[_Line] = []  # that of the outermost call, if it has one


@contextmanager
def status_line(title: str, comm: Comm) -> Iterator[None]:
    """Show the `note`s of a block on process 0's terminal, once it has taken a second."""
    if _lines or comm.rank or not _has_terminal():
        yield
        return
    _lines.append(_Line(title))
    try:
        _lines[0].start()
        yield
    finally:
        hide()


def is_shown() -> bool:
    """Return whether notes have a reader."""
    return bool(_lines)


def note(level: Level, text: str) -> None:
    """Say where a loop is. The notes of the loops within it are dropped."""
    for line in _lines:
        line.notes = {k: old for k, old in line.notes.items() if k < level} | {level: text}


def hide() -> None:
    """Erase the line for the rest of its block."""
    while _lines:
        line = _lines.pop()
        line.is_over.set()
        if line.is_alive():
            line.join()


def _has_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # a host may have removed or closed it
        return False


def _columns() -> int:
    """The width of the terminal on standard error. `shutil` would measure standard output's."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    except (OSError, ValueError):
        return _USUAL_COLUMNS


def _write(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
