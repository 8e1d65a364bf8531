"""The permissions, names and durability of every kind of output."""

import errno
import os
import stat
import struct

import pytest

import kronspec as ks
from kronspec.fields.views import write_vtr
from kronspec.io.atomic import replacing

WRITERS = {
    ".h5": lambda u, path: u.save(path),
    ".vtr": lambda u, path: write_vtr(path, {"u": u}),
    ".svg": lambda u, path: u.plot(path),
}
STRANGER = 54321  # a user and a group that own nothing
ACCESS_LIST, DEFAULT_LIST = "system.posix_acl_access", "system.posix_acl_default"
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change owners")


@pytest.fixture
def u():
    return ks.Field.interpolate(lambda x: x, box=[(0, 1)], degree=4)


@pytest.fixture(autouse=True)
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def rewrite(path):
    with replacing(path) as partial_file:
        assert mode_of(partial_file) == 0o600
        partial_file.write_text("new")
    assert path.read_text() == "new"


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_private_file_with_the_longest_name_stays_private(suffix, u, tmp_path, monkeypatch):
    path = tmp_path / ("€" * 80 + suffix.rjust(15, "u"))
    assert len(os.fsencode(path.name)) == 255
    path.touch(0o600)
    modes = set()

    def watched(function):
        def call(*arguments):
            modes.update(map(mode_of, tmp_path.iterdir()))
            return function(*arguments)

        return call

    for name in ("replace", "fchown", "fchmod", "fsync"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    WRITERS[suffix](u, path)
    assert modes == {0o600}
    assert list(tmp_path.iterdir()) == [path] and path.stat().st_size > 0


@pytest.mark.parametrize("name", ["u." + "h" * 253, "u." + "€" * 84, "u" * 255, "𝑢" * 63 + ".h5"])
def test_a_new_file_of_any_name_has_the_mode_of_the_umask(name, u, tmp_path):
    os.umask(0o027)
    u.save(tmp_path / name)
    assert mode_of(tmp_path / name) == 0o640


def test_a_name_that_is_too_long_is_refused(u, tmp_path):
    with pytest.raises(ks.ProblemError, match="too long"):
        u.save(tmp_path / ("u" * 256))


@as_root
def test_the_owner_the_group_and_the_mode_are_kept(tmp_path):
    path = tmp_path / "u"
    path.touch(0o640)
    os.chown(path, STRANGER, STRANGER)
    rewrite(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (STRANGER, STRANGER, 0o640)


@as_root
@pytest.mark.parametrize(("before", "after"), [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600)])
def test_nobody_gains_access_if_the_group_cannot_be_kept(before, after, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    path = tmp_path / "u"
    path.touch()
    path.chmod(before)
    os.chown(path, -1, STRANGER)
    monkeypatch.setattr(os, "fchown", refuse)
    rewrite(path)
    assert mode_of(path) == after


@pytest.mark.parametrize("is_inherited", [False, True])
def test_the_access_list_is_the_old_file_s(is_inherited, tmp_path):
    # Linux's tags for the owner, a named user, the group, the mask and the others, with rights.
    entries = [(1, 6, -1), (2, 4, STRANGER), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    stranger_reads = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in entries)
    path = tmp_path / "u"
    path.touch(0o640)
    holder, name = (tmp_path, DEFAULT_LIST) if is_inherited else (path, ACCESS_LIST)
    try:
        os.setxattr(holder, name, stranger_reads)
    except (AttributeError, OSError):
        pytest.skip("the file system has no access lists")
    rewrite(path)
    kept = os.getxattr(path, ACCESS_LIST) if ACCESS_LIST in os.listxattr(path) else None
    assert (kept, mode_of(path)) == (None if is_inherited else stranger_reads, 0o640)


@pytest.mark.parametrize("failure", [None, errno.EINVAL, errno.EIO])
def test_the_folder_is_synced_after_the_rename(failure, u, tmp_path, monkeypatch):
    listings = []

    def fsync(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            listings.append(os.listdir(tmp_path))
            if failure:
                raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(os, "fsync", fsync)
    if failure == errno.EIO:
        with pytest.raises(OSError, match=os.strerror(failure)):
            u.save(tmp_path / "u.h5")
    else:
        u.save(tmp_path / "u.h5")
    assert listings == [["u.h5"]]
