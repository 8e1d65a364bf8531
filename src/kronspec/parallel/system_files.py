"""The small text files under /proc and /sys, any of which a system may lack."""

import os
import re
from pathlib import Path

SYSTEM_ROOT = Path("/")


def text_or_empty(path: Path) -> str:
    """A file's text, which is empty if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def named_value(path: Path, name: str) -> str:
    """The word after a name that begins a line, as in "anon 4096" or "PPid: 1", or else ""."""
    found = re.search(rf"^{name}:?[ \t]+(\S+)", text_or_empty(path), re.MULTILINE)
    return found[1] if found else ""


def cpus_in(listing: str) -> set[int]:
    """The CPUs of a list such as "0-3,8"."""
    spans = re.findall(r"(\d+)(?:-(\d+))?", listing)
    return {cpu for first, last in spans for cpu in range(int(first), int(last or first) + 1)}
