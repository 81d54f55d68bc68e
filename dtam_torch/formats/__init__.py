"""Private: reads and writes the files that the commands take. Every failure is a `FileError`."""

from .arrays import ARRAY_SUFFIXES, read_array, read_matrix, split_name, write_array
from .audio import AUDIO_SUFFIXES, Audio, read_audio, write_audio
from .files import FileError, atomic_write, check_suffix, check_writable, format_suffix
from .pictures.picture import Picture
from .pictures.reading import list_pictures, read_frames, read_picture
from .pictures.writing import PICTURE_SUFFIXES, check_holds, write_frames, write_picture

__all__ = [
    "ARRAY_SUFFIXES",
    "AUDIO_SUFFIXES",
    "PICTURE_SUFFIXES",
    "Audio",
    "FileError",
    "Picture",
    "atomic_write",
    "check_holds",
    "check_suffix",
    "check_writable",
    "format_suffix",
    "list_pictures",
    "read_array",
    "read_audio",
    "read_frames",
    "read_matrix",
    "read_picture",
    "split_name",
    "write_array",
    "write_audio",
    "write_frames",
    "write_picture",
]
