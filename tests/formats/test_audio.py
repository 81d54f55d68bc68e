import wave

import numpy as np
import pytest
import scipy.io
import soundfile

from dtam_torch.formats import Audio, FileError, limits, read_audio, write_audio

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEREO = np.random.default_rng(0).uniform(-1, 1, (2, 5001))


def save_wave(path, width):
    """Random stereo samples of `width` bytes, written by the standard library."""
    data = np.random.default_rng(width).bytes(1001 * 2 * width)
    with wave.open(str(path), "wb") as file:
        file.setparams((2, width, 22050, 0, "NONE", ""))
        file.writeframes(data)
    return data


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_every_depth_comes_back_bit_for_bit(tmp_path, width):
    data = save_wave(tmp_path / "in.WAV", width)
    audio = read_audio(tmp_path / "in.WAV")
    assert audio.samples.shape == (2, 1001)
    if width == 2:
        np.testing.assert_array_equal(audio.samples.T.ravel() * 2**15, np.frombuffer(data, "<i2"))
    if width < 4:
        write_audio(tmp_path / "between.flac", audio)
        audio = read_audio(tmp_path / "between.flac")
    write_audio(tmp_path / "out.wav", audio)
    with wave.open(str(tmp_path / "out.wav")) as file:
        assert file.getparams()[:4] == (2, width, 22050, 1001)
        assert file.readframes(1001) == data


def test_what_a_format_cannot_hold(tmp_path):
    with pytest.warns(UserWarning, match="1 samples beyond full scale"):
        write_audio(tmp_path / "a.wav", Audio(np.array([[1.5, -1.0]]), 8000, "PCM_16"))
    assert soundfile.read(tmp_path / "a.wav", dtype="int16")[0].tolist() == [32767, -32768]
    with pytest.warns(UserWarning, match="24 bits"):
        write_audio(tmp_path / "a.flac", Audio(STEREO, 8000, "FLOAT"))
    with pytest.raises(FileError, match="no sampling rate"):
        write_audio(tmp_path / "a.wav", Audio(STEREO))
    with pytest.raises(FileError, match="cannot hold 9 channels"):
        write_audio(tmp_path / "a.flac", Audio(np.zeros((9, 20)), 8000))


@pytest.mark.parametrize("signal", [STEREO, STEREO[:1]])
def test_a_signal_in_an_array_file(tmp_path, signal):
    scipy.io.savemat(tmp_path / "rows.mat", {"y": signal, "Fs": 48000})
    np.savetxt(tmp_path / "columns.txt", signal.T, delimiter="\t", newline="\t\r")
    write_audio(tmp_path / "ours.npy", Audio(signal))
    for name, rate in (("rows.mat:y", 48000), ("columns.txt", None), ("ours.npy", None)):
        audio = read_audio(tmp_path / name)
        np.testing.assert_array_equal(audio.samples, signal)
        assert audio.rate == rate


@pytest.mark.parametrize(
    ("array", "message"),
    [([1j, 2], "complex"), ([1, np.nan], "sample 2 is NaN"), (np.eye(99), "not a signal")],
)
def test_an_array_that_is_no_recording(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=message):
        read_audio(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
@pytest.mark.parametrize("size", [20, 15_000])
def test_a_truncated_recording_is_refused(tmp_path, name, size):
    soundfile.write(tmp_path / name, STEREO.T, 8000)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:size])
    with pytest.raises(FileError, match="truncated"):
        read_audio(tmp_path / name)


def test_a_column_of_times_is_pointed_out(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[np.arange(99) / 8000, STEREO[0, :99]])
    with pytest.warns(UserWarning, match="column of times"):
        read_audio(tmp_path / "a.npy")


def test_a_streamed_file_is_not_truncated(tmp_path):
    save_wave(tmp_path / "a.wav", 2)
    data = bytearray((tmp_path / "a.wav").read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(data)
    assert read_audio(tmp_path / "a.wav").samples.shape == (2, 1001)


def test_the_size_limit(tmp_path, monkeypatch):
    save_wave(tmp_path / "a.wav", 2)
    monkeypatch.setattr(limits, "MAX_AUDIO_SAMPLES", 2000)
    with pytest.raises(FileError, match="over the limit"):
        read_audio(tmp_path / "a.wav")
