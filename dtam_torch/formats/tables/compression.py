"""Text files inside gzip, bzip2, xz or zip, as in `y.csv.gz`."""

import importlib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ..files import FileError, format_suffix
from ..limits import check_text_size

_MODULES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# Browsers unpack a download and keep its name, so the content decides.
_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz", b"PK": ".zip"}
_BLOCK_BYTES = 2**24


def read_unpacked(path: Path) -> bytes:
    """The bytes of a text file, which may be compressed."""
    check_text_size(path, path.stat().st_size)
    if not _is_compressed(path):
        return path.read_bytes()
    blocks: list[bytes] = []
    with _unpacking(path) as file:
        while block := file.read(_BLOCK_BYTES):
            blocks.append(block)
            check_text_size(path, sum(map(len, blocks)))
    return b"".join(blocks)


@contextmanager
def packing(path: Path, file: IO[bytes]) -> Iterator[IO[bytes]]:
    """`file`, behind the compression that the name `path` asks for."""
    suffix = path.suffix.lower()
    if not _is_compressed(path):
        yield file
    elif suffix == ".zip":
        with (
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(path.stem, "w", force_zip64=True) as member,
        ):
            yield member
    else:
        module = importlib.import_module(_MODULES[suffix])
        # gzip would record the name of the hidden draft.
        with (
            module.GzipFile(path.name, "wb", fileobj=file)
            if suffix == ".gz"
            else module.open(file, "wb")
        ) as packed:
            yield packed


def _is_compressed(path: Path) -> bool:
    return format_suffix(path) != path.suffix.lower()


@contextmanager
def _unpacking(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(0)
        kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
        if kind is None:
            yield file
        elif kind == ".zip":
            with zipfile.ZipFile(file) as archive, archive.open(_only_file(path, archive)) as inner:
                yield inner
        else:
            with importlib.import_module(_MODULES[kind]).open(file) as inner:
                yield inner


def _only_file(path: Path, archive: zipfile.ZipFile) -> str:
    # macOS adds a hidden twin of each file.
    names = [name for name in archive.namelist() if name[-1] != "/" and Path(name).name[0] != "."]
    if len(names) != 1:
        raise FileError(f"{path}: it holds {len(names)} files, not one; unpack it and name one")
    return names[0]
