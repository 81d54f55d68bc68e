"""Shared by all readers and writers: the error type, extensions, compression and atomic writes."""

import os
import secrets
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Literal

_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip"}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".mtx")


class FileError(ValueError):
    """A file cannot be read or written. The message is one line: the file, then the cause."""


def warn(message: str) -> None:
    """Warn a command's user. A message about a file starts with its path."""
    warnings.warn(message, stacklevel=2)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Check that `path` is a file with content, and report any failure to decode it as `kind`."""
    try:
        if path.is_dir():
            raise FileError(f"{path}: this is a folder, not a file")
        if not path.parent.is_dir():
            raise FileError(f"{path}: the folder {path.parent} does not exist")
        if not path.exists():
            raise FileError(f"{path}: no such file")
        if path.is_file() and path.stat().st_size == 0:
            raise FileError(f"{path}: the file is empty")
        yield
    except (FileError, ImportError):
        raise
    except PermissionError as error:
        raise FileError(f"{path}: no permission to read it") from error
    except MemoryError as error:
        raise FileError(f"{path}: not enough memory to read it") from error
    except Exception as error:  # Decoders raise many different types on damaged data.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(f"{path}: truncated, damaged or not {kind} ({detail})") from error


def format_suffix(path: Path) -> str:
    """The extension that names the format, in lower case: `.csv` for `y.csv` and `y.csv.gz`."""
    outer, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    return inner if outer in _COMPRESSIONS and inner in _TEXT_SUFFIXES else outer


def check_suffix(path: Path, suffixes: tuple[str, ...]) -> str:
    """Return the `format_suffix` of `path`, which must be one of `suffixes`."""
    suffix = format_suffix(path)
    if suffix in _COMPRESSIONS and ".csv" in suffixes:
        raise FileError(f"{path}: only text may be compressed, under a name such as y.csv{suffix}")
    if suffix not in suffixes:
        found = f"the extension {path.suffix} is not supported" if suffix else "it has no extension"
        raise FileError(f"{path}: {found}; use one of {' '.join(suffixes)}")
    return suffix


@contextmanager
def open_compressed(path: Path, file: IO[bytes], mode: Literal["r", "w"]) -> Iterator[IO[bytes]]:
    """Read or write `file` through the compression that the extension of `path` names, if any."""
    compression = _COMPRESSIONS.get(path.suffix.lower())
    if compression is None:
        yield file
    elif compression == "zip":  # fsspec would silently read the first of several files.
        with zipfile.ZipFile(file, mode, zipfile.ZIP_DEFLATED) as archive:
            # Folders and hidden files, which macOS adds, do not count.
            names = [name for name in archive.namelist() if name.split("/")[-1][:1] not in "."]
            if mode == "r" and len(names) != 1:
                raise FileError(f"{path}: it holds {len(names)} files; unpack it and name one")
            with archive.open(names[0] if names else path.stem, mode, force_zip64=True) as member:
                yield member
    else:
        from fsspec.compression import compr

        with compr[compression](file, mode=f"{mode}b") as stream:
            yield stream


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
    temporary = target.with_name(f".dtam-{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # A new file has no mode to keep, and FAT disks have none at all.
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise FileError(f"{path}: cannot write it ({error.strerror or error})") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    """Write atomically. Encode in memory first, as many libraries mishandle a full disk."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)
