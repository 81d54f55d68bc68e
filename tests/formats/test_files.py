import numpy as np
import pytest

from dtam_torch import formats
from dtam_torch.formats import Audio, FileError, ImageData, atomic_write
from dtam_torch.formats.figures import FIGURE_SUFFIXES, saved_figure

NOISE = np.random.default_rng(0).random((1, 200, 200))


def write_figure(path, values):
    with saved_figure(path, 2, 2) as figure:
        figure.figimage(values)


@pytest.fixture
def existing(tmp_path):
    (tmp_path / "x.txt").write_text("old")
    return tmp_path / "x.txt"


def test_an_interrupt_leaves_the_old_file_and_no_other(existing):
    with pytest.raises(KeyboardInterrupt), atomic_write(existing) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert existing.read_text() == "old"
    assert list(existing.parent.iterdir()) == [existing]


def test_a_link_and_a_mode_survive(existing):
    existing.chmod(0o640)
    link = existing.with_name("link.txt")
    link.symlink_to(existing)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (existing.read_text(), existing.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize(
    ("write", "content", "suffix"),
    [
        (formats.write_array, NOISE[0], suffix)
        for suffix in (".npy", ".npz", ".pt", ".mat", ".csv", ".csv.gz", ".h5", ".mtx")
    ]
    + [(formats.write_image, ImageData(NOISE), suffix) for suffix in (".png", ".tif", ".jpg")]
    + [(write_figure, NOISE[0], suffix) for suffix in FIGURE_SUFFIXES]
    + [(formats.write_audio, Audio(NOISE.reshape(1, -1), 8000), ".flac")],
)
def test_a_full_disk_leaves_the_old_file(existing, write, content, suffix):
    resource = pytest.importorskip("resource")
    path = existing.rename(existing.with_suffix(suffix))
    write(path, content)
    old = path.read_bytes()
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limit[1]))
    try:
        with pytest.raises(FileError, match="cannot write it"):
            write(path, content)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]
