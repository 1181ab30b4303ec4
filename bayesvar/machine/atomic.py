"""Writing files so that neither a crash nor a full disk leaves half of one, or half of a set."""

import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_STAGING = ".bayesvar-new"
_REMEDIES = dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], "Free some space")
_REMEDIES |= dict.fromkeys(
    [errno.EACCES, errno.EPERM], "Close it in other programs, check its permissions"
)


@contextmanager
def explained(target: Path) -> Iterator[None]:
    """Turn a fault of the disk into a sentence about the path that the user knows."""
    try:
        yield
    except OSError as error:
        shown = Path(*(part for part in target.parts if part != _STAGING))
        remedy = _REMEDIES.get(error.errno or 0, "Mend that")
        clear = type(error)(
            f"Cannot write {shown}: {error.strerror or error}. {remedy}, or write elsewhere."
        )
        clear.errno = error.errno
        raise clear from None


@contextmanager
def created(folder: Path) -> Iterator[None]:
    """Make a folder; what was made for it, and is left empty, is removed again."""
    new = list(itertools.takewhile(lambda own: not os.path.lexists(own), [folder, *folder.parents]))
    try:
        with explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        with suppress(OSError):
            for own in new:
                own.rmdir()


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[Path]:
    """Give a temporary path that replaces ``path`` only once it is whole."""
    target = Path(path).expanduser()
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    with created(target.parent), explained(target):
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_bytes(path: str | os.PathLike, content: bytes | memoryview) -> Path:
    """Write a file atomically."""
    with atomic(path) as temporary:
        temporary.write_bytes(content)
    return Path(path).expanduser()


@contextmanager
def together(folder: Path) -> Iterator[Path]:
    """Give a place for files that then all take their places in a folder, or none of them.

    No other process may be doing the same there; see `claimed`.
    """
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)  # what a killed run left
    with created(folder):
        try:
            yield staging
            _replace_all(staging, folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _replace_all(staging: Path, folder: Path) -> None:
    moves = [
        (new, folder / new.relative_to(staging), staging / f".old-{number}")
        for number, new in enumerate(sorted(filter(Path.is_file, staging.rglob("*"))))
    ]
    for _, target, kept in moves:
        if target.exists():
            with explained(target):
                try:
                    kept.hardlink_to(target)
                except OSError:  # not every file system has links
                    shutil.copy2(target, kept)
    try:
        for new, target, _ in moves:
            with created(target.parent), explained(target):
                new.replace(target)
    except BaseException:
        for new, target, kept in moves:
            if not new.exists():
                kept.replace(target) if kept.exists() else target.unlink()
        raise
