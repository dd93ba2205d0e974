"""Who can read the archive and the record, as the kernel decides it."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.gateway.archive.archived import NOON_S, archiver, frames, stream, write
from wadc.gateway.archive.archiver import Archiver
from wadc.gateway.archive.folders import DAY_S
from wadc.gateway.archive.merger import Merger
from wadc.gateway.archive.store import Store
from wadc.gateway.state.folder import StateFolder
from wadc.support.access import PRIVATE_UMASK

READERS, STRANGERS = 61_001, 61_002


def readable(folder, group):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != "lock"]
    script = 'for each; do test -r "$each" && echo "$each"; done; true'
    found = subprocess.check_output(
        ["sh", "-c", script, "sh", *paths], user=61_000, group=group, extra_groups=[], cwd="/"
    )
    return len(found.splitlines()) / len(paths)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
def test_what_an_earlier_run_left_open_is_closed_and_the_readers_get_old_and_new_files():
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        earlier = write(archiver(folder / "archive"), frames(stream("A"), NOON_S, 1)).store
        earlier.close()
        StateFolder(folder / "state").close()
        subprocess.run(["chmod", "-R", "o+rX", folder], check=True)
        assert readable(folder, STRANGERS) == 1

        writer = write(Archiver(Store(earlier.limits, [READERS])), frames(stream("A"), NOON_S + 1, 1))
        Merger(writer.store, 0).merge_due(NOON_S + DAY_S)
        write(writer, frames(stream("A"), NOON_S + 3600, 1)).store.close()
        with StateFolder(folder / "state") as state:
            state.share_with([READERS])
            state.journal.write(NOON_S, "start", "started")
        assert (readable(folder, READERS), readable(folder, STRANGERS)) == (1, 0)

        umask = os.umask(PRIVATE_UMASK)  # as `wadc run` does
        write(archiver(folder / "archive"))
        os.umask(umask)
        assert readable(folder / "archive", READERS) == 0
