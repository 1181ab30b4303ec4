"""Bytes that are kept between processes, in a folder of bounded size that only its user can write.

They are run as code, so a folder that anyone else could have written is not used. No fault of the disk
is an error here: an entry that cannot be read or written costs only the time to make it again.
"""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from bayesvar.machine.atomic import atomic

_MOST_BYTES = 500_000_000
_OFF = ("off", "0", "false", "no")
# Entries, and what a killed writer left of one. Nothing else in the folder is ours to remove.
_OURS = re.compile(r"([0-9a-f]{64}|\.[0-9a-f]{32})\.kernel")


def _is_private(status: os.stat_result) -> bool:
    # On Windows a user's profile is private, and these bits say nothing.
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def folder() -> Path | None:
    """Return the cache's folder, unless it is switched off or cannot be used."""
    given = os.environ.get("BAYESVAR_CACHE", "")
    if (given or os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "")).lower() in _OFF:
        return None
    with suppress(OSError, RuntimeError):  # the second is for want of a home
        base = given or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "bayesvar"
        (own := Path(base).expanduser() / "kernels").mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(own.stat()):
            return own
    return None


def _path(within: Path, key: str) -> Path:
    return within / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return what was kept under a key, if it is whole."""
    if (within := folder()) is None:
        return None
    with suppress(OSError), _path(within, key).open("rb") as file:
        checksum, content = file.read(32), file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(key, content):
            with suppress(OSError):  # a read-only cache still serves
                os.utime(file.name)
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Keep something, and make room by removing what has gone unused for longest."""
    if (within := folder()) is None:
        return
    with suppress(OSError):
        with atomic(_path(within, key)) as temporary:
            temporary.touch(0o600)
            temporary.write_bytes(_checksum(key, content) + content)
        _trim(within)


def _trim(within: Path) -> None:
    entries, total = [], 0
    for path in within.iterdir():
        with suppress(FileNotFoundError):  # another process may be at the same work
            if _OURS.fullmatch(path.name):
                entries.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            path.unlink(missing_ok=True)
