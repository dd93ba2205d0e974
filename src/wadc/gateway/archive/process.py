"""Starts the archive's process with no more of pyarrow than local files need."""

import os

from wadc.gateway.host.processes import ParentLink, go_without

# pyarrow loads pandas to see whether an array is a Series, and the clients of remote file systems in case of a URL.
UNUSED = ("pandas", "pyarrow._azurefs", "pyarrow._gcsfs", "pyarrow._hdfs", "pyarrow._s3fs")


def run(channel: ParentLink) -> None:
    """The target of the gateway's `Child`."""
    go_without(*UNUSED)
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own allocator keeps tens of megabytes in hand
    from wadc.gateway.archive.archiver import archive

    archive(channel)
