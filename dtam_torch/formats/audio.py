"""Recordings: WAV and FLAC, or a signal stored as an array."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .arrays import ARRAY_SUFFIXES, read_array, read_scalar, split_name, write_array
from .files import FileError, check_suffix, reading, warn, write_bytes
from .limits import check_audio_size

AUDIO_SUFFIXES = (".wav", ".flac")
_RATE_NAMES = ("fs", "sr", "rate", "samplerate", "sample_rate")
_PCM_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_MOST_CHANNELS = 64
# A program that streams a WAV file cannot know its length, and writes about 2 or 4 GiB instead.
_STREAMED_LENGTH = 0x7FFF0000


@dataclass(frozen=True, eq=False)
class Audio:
    """`samples` is float64, `(channels, length)`, with full scale at ±1.

    `rate` in Hz and `encoding`, a libsndfile subtype, are None where the file does not say.
    """

    samples: np.ndarray
    rate: int | None = None
    encoding: str | None = None


def read_audio(path: str | Path, name: str | None = None) -> Audio:
    """Read WAV or FLAC, or any array file, whose longer axis is time and whose `Fs` is the rate."""
    path, name = split_name(path) if name is None else (Path(path), name)
    with reading(path, "a WAV or FLAC file"):
        is_sound = check_suffix(path, AUDIO_SUFFIXES + ARRAY_SUFFIXES) in AUDIO_SUFFIXES
        audio = _read_sound(path) if is_sound else _read_signal(path, name)
    if not audio.samples.size:
        raise FileError(f"{path}: the recording has no samples")
    if not (finite := np.isfinite(audio.samples).all(axis=0)).all():
        raise FileError(f"{path}: sample {finite.argmin() + 1} is NaN or infinite")
    return audio


def write_audio(path: str | Path, audio: Audio) -> None:
    """Write WAV or FLAC in the nearest encoding, or an array file with a column per channel."""
    import soundfile

    path = Path(path)
    suffix = check_suffix(path, AUDIO_SUFFIXES + ARRAY_SUFFIXES)
    frames = np.atleast_2d(np.asarray(audio.samples, dtype=np.float64)).T
    if suffix in ARRAY_SUFFIXES:
        return write_array(path, frames[:, 0] if frames.shape[1] == 1 else frames)
    if audio.rate is None:
        raise FileError(f"{path}: the signal has no sampling rate, which {suffix} needs")
    if not np.isfinite(frames).all():
        raise FileError(f"{path}: the signal to write has NaN or infinite samples")
    encoding = _nearest_encoding(path, audio.encoding)
    if encoding in _PCM_BITS:
        frames = _quantise(path, frames, _PCM_BITS[encoding])
    encoded = io.BytesIO()
    try:
        soundfile.write(encoded, frames, audio.rate, encoding, format=suffix[1:])
    except soundfile.LibsndfileError as error:
        raise FileError(
            f"{path}: {suffix} cannot hold {frames.shape[1]} channels at {audio.rate} Hz"
        ) from error
    write_bytes(path, encoded.getbuffer())


def _read_sound(path: Path) -> Audio:
    import soundfile

    with soundfile.SoundFile(path) as sound:
        check_audio_size(path, sound.frames * sound.channels)
        samples = sound.read(dtype="float64", always_2d=True)
        # libsndfile accepts a truncated WAV file, and mentions it only in its log.
        cut = re.search(r"^data : (\d+) \(should be (\d+)\)", sound.extra_info, re.MULTILINE)
        if len(samples) < sound.frames or (cut and int(cut[2]) < int(cut[1]) < _STREAMED_LENGTH):
            raise FileError(f"{path}: truncated after {len(samples):,} samples")
        return Audio(np.ascontiguousarray(samples.T), sound.samplerate, sound.subtype)


def _read_signal(path: Path, name: str | None) -> Audio:
    array = np.atleast_2d(read_array(path, name).squeeze())
    if np.iscomplexobj(array):
        raise FileError(f"{path}: the signal is complex, but a recording must be real")
    if array.ndim > 2 or min(array.shape) > _MOST_CHANNELS:
        raise FileError(
            f"{path}: shape {array.shape} is not a signal of up to {_MOST_CHANNELS} channels"
        )
    samples = array.T if array.shape[0] >= array.shape[1] else array
    if len(samples) > 1 and samples.shape[1] > 8 and (samples[0, 1:] > samples[0, :-1]).all():
        message = "the first channel is strictly increasing; if it is a column of times, delete it"
        warn(f"{path}: {message}")
    return Audio(np.ascontiguousarray(samples, np.float64), _read_rate(path, name))


def _read_rate(path: Path, name: str | None) -> int | None:
    """The rate that is stored beside the signal `name`, in its struct or group if it has one."""
    beside = re.sub(r"[^./]*$", "", name or "").lower().removeprefix("/")
    rate = read_scalar(path, tuple(beside + key for key in _RATE_NAMES)) if beside else None
    rate = read_scalar(path, _RATE_NAMES) if rate is None else rate
    if rate is None:
        return None
    whole = round(rate) if 1 <= rate < 2**31 else None
    if whole != rate:
        outcome = "is out of range, and is not used" if whole is None else f"is rounded to {whole}"
        warn(f"{path}: the sampling rate of {rate:.10g} Hz {outcome}")
    return whole


def _nearest_encoding(path: Path, encoding: str | None) -> str:
    bits = _PCM_BITS.get(encoding or "")
    if path.suffix.lower() == ".wav":
        if bits is None:
            return "DOUBLE" if encoding == "DOUBLE" else "FLOAT"
        return "PCM_U8" if bits == 8 else f"PCM_{bits}"
    if encoding in ("PCM_32", "FLOAT", "DOUBLE"):
        warn(f"{path}: FLAC is written with 24 bits; .wav keeps them all")
    return {8: "PCM_S8", 16: "PCM_16"}.get(bits or 24, "PCM_24")


def _quantise(path: Path, frames: np.ndarray, bits: int) -> np.ndarray:
    """Round to `bits`, placed at the top of an int32, which libsndfile then stores exactly."""
    if clipped := np.count_nonzero(np.abs(frames) > 1):
        warn(f"{path}: {clipped:,} samples beyond full scale were clipped")
    scale = 2.0 ** (bits - 1)
    return np.rint(frames * scale).clip(-scale, scale - 1).astype(np.int32) << (32 - bits)
