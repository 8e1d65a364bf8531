"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import ProblemError
from .permissions import copy_permissions

FilePath = str | os.PathLike[str]

# The bytes of a name that its sibling's keeps. All of it then fits in eCryptfs's 143.
_STEM_BYTES, _SUFFIX_BYTES = 100, 16
_PRIVATE_MODE, _USUAL_MODE = 0o600, 0o666  # the umask is taken off both
# How the system says that a folder may not be opened, or that its file system cannot sync one.
_CANNOT_SYNC = (
    errno.EACCES, errno.EPERM, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP,
    errno.EOPNOTSUPP, errno.EROFS,
)  # fmt: skip


def _new_sibling(path: FilePath, suffix: str | None = None) -> tuple[Path, Path]:
    """The file that a path leads to, and a new hidden file beside it, private if that exists."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is a folder or a device")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(0, "it is read-only")
        stem = _shortened(target.stem, _STEM_BYTES)
        suffix = suffix or _shortened(target.suffix, _SUFFIX_BYTES)
        sibling = target.with_name(f".{stem}.{secrets.token_hex(4)}.partial{suffix}")
        sibling.touch(_PRIVATE_MODE if target.exists() else _USUAL_MODE, exist_ok=False)
    except OSError as error:
        reason = (
            "its folder does not exist"
            if isinstance(error, FileNotFoundError) and not target.parent.exists()
            else error.strerror
        )
        raise ProblemError(f"cannot write {path}: {reason}") from None
    return target, sibling


def _shortened(name: str, most_bytes: int) -> str:
    """As many whole characters of a name as fit in so many bytes."""
    while len(os.fsencode(name)) > most_bytes:
        name = name[:-1]
    return name


def check_writable(path: FilePath) -> None:
    """Raise `ProblemError` if `replacing` could not write this path."""
    _new_sibling(path)[1].unlink()


@contextmanager
def replacing(path: FilePath, suffix: str | None = None) -> Iterator[Path]:
    """A new file to write, which takes the place of `path` once it is complete and on disk.

    Write it in place, since another file under its name would not have its permissions. Its name
    ends in `suffix`, for a writer that insists on one.
    """
    with replacing_together([path], suffix) as (sibling,):
        yield sibling


@contextmanager
def replacing_together(
    paths: Sequence[FilePath], suffix: str | None = None
) -> Iterator[list[Path]]:
    """`replacing` for several files, which are renamed in order once all of them are on disk."""
    pairs: list[tuple[Path, Path]] = []
    try:
        for path in paths:
            pairs.append(_new_sibling(path, suffix))
        yield [sibling for _, sibling in pairs]
        for target, sibling in pairs:
            with open(sibling, "rb") as written:
                with suppress(FileNotFoundError):
                    copy_permissions(target, written.fileno())
                os.fsync(written.fileno())
        for target, sibling in pairs:
            os.replace(sibling, target)
        for folder in {target.parent for target, _ in pairs}:
            _sync_folder(folder)
    finally:
        for _, sibling in pairs:
            with suppress(OSError):
                sibling.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Put a folder's entries on disk where that can be done, so that a rename outlasts a crash."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
