"""Giving a new file the permissions of the one that it replaces."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"  # where Linux keeps a file's access control list
_UNCHANGED = -1  # as an owner for `chown`


def copy_permissions(source: Path, descriptor: int) -> None:
    """Give an open private file the owner, group, access list and mode of `source`.

    The mode comes last, so that it never applies to the wrong people. If the group or the list
    cannot be copied, the mode is narrowed so that nobody gains access.
    """
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    with suppress(OSError):  # only a member may choose the group
        os.fchown(descriptor, _UNCHANGED, status.st_gid)
    has_same_group = os.fstat(descriptor).st_gid == status.st_gid
    access_list = _access_list(source)
    if not _set_access_list(descriptor, access_list if has_same_group else None):
        mode &= stat.S_IRWXU
    elif not has_same_group:
        # The members of either group may have been, or may now be, among the others.
        common = 0 if access_list else (mode >> 3) & mode & stat.S_IRWXO
        mode = (mode & stat.S_IRWXU) | (common << 3) | common
    with suppress(OSError):  # only root may give a file away
        os.fchown(descriptor, status.st_uid, _UNCHANGED)
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)


def _access_list(file: Path | int) -> bytes | None:
    """A file's access control list, or None if it or the system has none."""
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            return os.getxattr(file, _ACCESS_LIST)
    return None


def _set_access_list(descriptor: int, access_list: bytes | None) -> bool:
    """Put a list, or none, in place of the one inherited from the folder. False if that fails."""
    try:
        if access_list is not None:
            os.setxattr(descriptor, _ACCESS_LIST, access_list)
        elif _access_list(descriptor) is not None:
            os.removexattr(descriptor, _ACCESS_LIST)
    except OSError:
        return False
    return True
