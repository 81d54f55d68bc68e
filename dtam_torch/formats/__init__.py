"""Private readers and writers for the commands' files. Every failure is a `FileError`."""

from .arrays import ARRAY_SUFFIXES, read_array, read_matrix, split_name, write_array
from .audio import AUDIO_SUFFIXES, Audio, read_audio, write_audio
from .files import FileError, atomic_write, check_suffix, check_writable, format_suffix, warn
from .images.image import ImageData
from .images.reading import list_images, read_frames, read_image
from .images.writing import IMAGE_SUFFIXES, check_image_fits, write_frames, write_image
