"""Who may open what the gateway stores: its own user and group, the groups that the site names, and nobody else.

Named groups go into POSIX access lists, so the service need not be a member of them, and new files inherit them.
"""

import errno
import grp
import os
import stat
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from wadc.support.errors import BadInput, JobFailed

PRIVATE_UMASK = 0o027
# Linux keeps an access list in an extended attribute: a version, then a tag, rights and an id for each entry.
OWN_LIST, INHERITED_LIST = "system.posix_acl_access", "system.posix_acl_default"
LIST_VERSION, NO_ID = 2, 0xFFFFFFFF
OWNER, OWNING_GROUP, NAMED_GROUP, MASK, OTHERS = 0x01, 0x04, 0x08, 0x10, 0x20


def group_ids(*names: str | None) -> list[int]:
    """The numbers of those Unix groups that are given."""
    ids = set()
    for name in filter(None, names):
        try:
            ids.add(grp.getgrnam(name).gr_gid)
        except KeyError:
            raise BadInput(f"this host has no group {name!r}; make it with `groupadd`") from None
    return sorted(ids)


def set_access(path: Path, mode: int, groups: Sequence[int]) -> None:
    """Gives `path` this mode, and `groups` the rights of its own group. A folder passes them on to new entries."""
    lists = {OWN_LIST: mode} | ({INHERITED_LIST: mode & ~stat.S_IRWXO} if path.is_dir() else {})
    for name, rights in lists.items() if hasattr(os, "setxattr") else ():
        try:
            if groups:
                os.setxattr(path, name, _access_list(rights, groups))
            else:
                os.removexattr(path, name)
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.ENOTSUP):
                raise
            if groups:
                raise JobFailed(
                    f"{path}: its file system has no access lists, so no other group can be let in"
                ) from None
    path.chmod(mode)


def share_folder(folder: Path, names: Iterable[str], readers: Sequence[int]) -> None:
    """Opens these entries of a folder to `readers`, with all that is in them or new, and closes them to other users."""
    with suppress(PermissionError):  # the folder may be an administrator's
        set_access(folder, stat.S_IMODE(folder.stat().st_mode), readers)
    _share((folder / name for name in names), readers)


def _share(paths: Iterable[Path], readers: Sequence[int]) -> None:
    for path in paths:
        # What has gone meanwhile needs nothing, and another user's file is that user's to share.
        with suppress(FileNotFoundError, PermissionError):
            mode = path.lstat().st_mode
            if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
                set_access(path, stat.S_IMODE(mode) & ~PRIVATE_UMASK, readers)
            if stat.S_ISDIR(mode):
                _share(path.iterdir(), readers)


def _access_list(mode: int, groups: Sequence[int]) -> bytes:
    owner, group, others = mode >> 6 & 7, mode >> 3 & 7, mode & 7
    entries = [(OWNER, owner, NO_ID), (OWNING_GROUP, group, NO_ID)]
    entries += [(NAMED_GROUP, group, each) for each in sorted(groups)]
    entries += [(MASK, group, NO_ID), (OTHERS, others, NO_ID)]
    return struct.pack("<I", LIST_VERSION) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
