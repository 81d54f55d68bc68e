"""Write a file completely or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import FileError


def check_writable(path: Path) -> None:
    """Raise `FileError` unless a file can be made, or replaced, at `path`."""
    if not path.parent.is_dir():
        raise FileError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise FileError(f"{path}: this is a folder, not a file")
    if path.exists() and not path.is_file():
        raise FileError(f"{path}: this is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise FileError(f"{path}: the file is read-only")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise FileError(f"{path}: no permission to write in {path.parent}")


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path with the same extension, which replaces `path` if the block succeeds.

    After an error or an interrupt, `path` is as it was and the hidden file is gone.
    """
    path = Path(path)
    check_writable(path)
    target = Path(os.path.realpath(path))  # Write through a symbolic link, not over it.
    draft = target.with_name(f".dtam-{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # A new file has no mode to keep, and FAT disks have none at all.
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise FileError(f"{path}: cannot write it ({error.strerror or error})") from error
    finally:
        with suppress(OSError):
            draft.unlink()
