import gzip
import itertools
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps

from dtam_torch.formats import FileError, ImageData, list_images, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEEP = np.random.default_rng(0).integers(0, 2**16, (5, 7, 4), dtype=np.uint16)
RGBA = (DEEP >> 8).astype(np.uint8)
RGB = RGBA[..., :3]
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def planes(image):
    """`(H, W, channels)`, with alpha last."""
    alpha = [] if image.alpha is None else [image.alpha]
    return np.stack([*image.pixels, *alpha], axis=-1)


def copy(source, name):
    write_image(source.with_name(name), read_image(source))
    return source.with_name(name)


def save_deep_png(path, samples, size=None):
    """A 16-bit PNG file made from the specification alone."""
    height, width, channels = samples.shape
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", *(size or (width, height)), 16, kind, 0, 0, 0),
        b"gAMA" + struct.pack(">I", 100_000),
        b"IDAT" + zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)),
        b"IEND",
    ]
    packed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("suffix", [".PNG", ".tif"])
@pytest.mark.parametrize("size", [(7, 5), (1, 1), (3, 4), (4, 1)])
def test_eight_bits_come_back_unchanged(tmp_path, mode, suffix, size):
    original = Image.fromarray(RGBA).convert(mode).crop((0, 0, *size))
    original.save(source := tmp_path / f"in{suffix}", dpi=(300, 150))
    image = read_image(source)
    assert image.pixels.dtype == np.float32
    np.testing.assert_allclose(planes(image), np.atleast_3d(original) / 255, atol=1e-7)
    with Image.open(copy(source, f"out{suffix}")) as result:
        assert (result.mode, result.size, result.tobytes()) == (mode, size, original.tobytes())
        assert tuple(map(float, result.info["dpi"])) == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bits_survive_png_and_tiff(tmp_path, channels):
    save_deep_png(tmp_path / "in.png", DEEP[..., :channels])
    png = copy(tmp_path / "in.png", "out.png")
    with Image.open(png) as result:
        assert result.info["gamma"] == 1
    tiff = copy(copy(png, "between.tif"), "out.tif")
    np.testing.assert_array_equal(np.atleast_3d(tifffile.imread(tiff)), DEEP[..., :channels])


def test_sixteen_bit_netpbm_is_never_reduced_to_eight(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 7 5 65535\n" + DEEP[..., 0].astype(">u2").tobytes())
    np.testing.assert_array_equal(tifffile.imread(copy(tmp_path / "a.pgm", "a.tif")), DEEP[..., 0])
    (tmp_path / "a.ppm").write_bytes(b"P6 7 5 65535\n" + DEEP[..., :3].astype(">u2").tobytes())
    with pytest.raises(FileError, match="16-bit colour"):
        read_image(tmp_path / "a.ppm")


def test_tiff_layouts(tmp_path):
    path, colour = tmp_path / "a.tif", DEEP[..., :3]
    options = {"planarconfig": "separate", "compression": "lzw", "byteorder": ">"}
    tifffile.imwrite(path, colour.transpose(2, 0, 1), photometric="rgb", **options)
    np.testing.assert_allclose(planes(read_image(path)), colour / 65535, atol=1e-7)
    tifffile.imwrite(path, DEEP[..., 0], photometric="miniswhite")
    np.testing.assert_allclose(read_image(path).pixels[0], 1 - DEEP[..., 0] / 65535, atol=1e-7)
    tifffile.imwrite(path, np.uint8([[[51, 0, 102, 102]]]), extrasamples=["assocalpha"])
    np.testing.assert_allclose(planes(read_image(path)), [[[0.5, 0, 1, 0.4]]], atol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16", "int32"])
def test_scientific_samples_keep_their_type_and_scale(tmp_path, dtype):
    values = (DEEP[..., 0] / 8 - 1000).astype(dtype)
    tifffile.imwrite(tmp_path / "in.tif", values)
    assert read_image(tmp_path / "in.tif").pixels.max() == 1
    result = tifffile.imread(copy(tmp_path / "in.tif", "out.tif"))
    assert result.dtype == dtype
    np.testing.assert_allclose(result, values, atol=1e-3)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_images_are_turned_upright_once(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: orientation, ExifTags.Base.Model: "camera"})
    image = Image.fromarray(RGB)
    (image.quantize() if suffix == ".tif" and orientation % 2 else image).save(
        source := tmp_path / f"in{suffix}", exif=exif
    )
    with source.open("rb") as file, Image.open(file) as stored:
        upright = ImageOps.exif_transpose(stored).convert("RGB")
    with Image.open(copy(source, "out.png")) as result:
        np.testing.assert_array_equal(ImageOps.exif_transpose(result), upright)
        assert suffix == ".tif" or result.getexif()[ExifTags.Base.Model] == "camera"


def test_a_profile_passes_through_every_format_that_holds_one(tmp_path):
    Image.fromarray(RGB).save(path := tmp_path / "in.jpg", icc_profile=PROFILE)
    for suffix in (".png", ".tif", ".webp", ".jpg"):
        with Image.open(path := copy(path, f"out{suffix}")) as result:
            assert result.info["icc_profile"] == PROFILE


def test_palettes_and_colour_keys(tmp_path):
    palette = Image.fromarray(RGB).quantize(8)
    palette.save(tmp_path / "palette.png", transparency=3)
    Image.fromarray(RGB).save(tmp_path / "key.png", transparency=tuple(RGB[0, 0].tolist()))
    for name in ("palette.png", "key.png"):
        with Image.open(tmp_path / name) as image:
            expected = np.asarray(image.convert("RGBA")) / 255
        np.testing.assert_allclose(planes(read_image(tmp_path / name)), expected, atol=1e-7)
    Image.fromarray(RGB[..., 0]).save(tmp_path / "grey.gif")
    np.testing.assert_allclose(planes(read_image(tmp_path / "grey.gif")), RGB[..., :1] / 255)


def cmyk_profile():
    """A printer profile whose 16 corners are far from the naive conversion."""
    corners = itertools.product((0, 1), repeat=4)
    lab = [(250 - 50 * (c + m + k), 128 + 20 * (m - c), 128 + 30 * y) for c, m, y, k in corners]
    ramp, identity = bytes(range(256)), struct.pack(">9i", *(np.eye(3, dtype=int).ravel() << 16))
    table = b"mft1\0\0\0\0\4\3\2\0" + identity + ramp * 4 + np.uint8(lab).tobytes() + ramp * 3
    header = struct.pack(">I4xI", 144 + len(table), 0x02100000) + b"prtrCMYKLab " + PROFILE[24:128]
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
@pytest.mark.parametrize("profile", [None, cmyk_profile()], ids=["bare", "profile"])
def test_cmyk_keeps_its_colours(tmp_path, suffix, profile):
    path = tmp_path / f"in{suffix}"
    Image.frombytes("CMYK", (7, 5), RGBA.tobytes()).save(path, icc_profile=profile)
    with Image.open(path) as inks:
        expected = inks.convert("RGB")
        if profile:
            (tmp_path / "printer.icc").write_bytes(profile)
            profiles = str(tmp_path / "printer.icc"), ImageCms.createProfile("sRGB")
            expected = ImageCms.profileToProfile(inks, *profiles, outputMode="RGB")
    with pytest.warns(UserWarning, match="CMYK is converted"):
        image = read_image(path)
    np.testing.assert_allclose(planes(image) * 255, expected, atol=2)
    assert image.icc_profile is None


def test_a_format_says_what_it_loses(tmp_path):
    save_deep_png(tmp_path / "in.png", DEEP)
    with pytest.warns(UserWarning, match="BMP does not keep uint16 samples or transparency"):
        path = copy(tmp_path / "in.png", "out.bmp")
    with Image.open(path) as result:
        np.testing.assert_array_equal(result, np.rint(DEEP[..., :3] / 257))


def test_pixels_are_clipped_and_nan_is_refused(tmp_path):
    image = ImageData(np.float32([[[-0.2, 0.5, 1.2]]]))
    write_image(tmp_path / "a.png", image)
    with pytest.raises(FileError, match="NaN"):
        write_image(tmp_path / "a.png", image.with_pixels([[[0, np.nan, 0]]]))
    with Image.open(tmp_path / "a.png") as result:
        assert list(result.tobytes()) == [0, 128, 255]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp"])
@pytest.mark.parametrize("share", [0.001, 0.7])
@pytest.mark.filterwarnings("ignore")
def test_a_truncated_image_is_refused(tmp_path, suffix, share):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (99, 99, 3), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FileError, match="truncated"):
        read_image(path)


def test_missing_tiff_strips_are_not_filled_with_black(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RGB, compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as tiff:
        tiff.pages[0].tags["ImageLength"].overwrite(50)
    with pytest.raises(FileError, match="part of the image missing"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", [".tif", ".gif"])
def test_a_stack_is_not_cut_to_its_first_image(tmp_path, suffix):
    first, second = Image.fromarray(RGB), Image.fromarray(255 - RGB)
    first.save(tmp_path / f"a{suffix}", save_all=True, append_images=[second])
    with pytest.raises(FileError, match="holds 2 images"):
        read_image(tmp_path / f"a{suffix}")


def test_the_size_limit_is_ours_and_comes_from_the_header(tmp_path, monkeypatch):
    save_deep_png(tmp_path / "huge.png", DEEP, size=(50_000, 50_000))
    with pytest.raises(FileError, match="over the limit of 300 megapixels"):
        read_image(tmp_path / "huge.png")
    save_deep_png(tmp_path / "small.png", DEEP)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    assert read_image(tmp_path / "small.png").pixels.shape == (3, 5, 7)
    assert Image.MAX_IMAGE_PIXELS == 4


def test_listing_a_folder(tmp_path):
    with pytest.raises(FileError, match="no images"):
        list_images(tmp_path)
    for name in ("b.JPG", "a.png", "._a.png", "notes.txt", "c.png/d.tif", ".cache/e.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == ["a.png", "b.JPG"]
    assert [path.name for path in list_images(tmp_path, True)] == ["a.png", "b.JPG", "d.tif"]


@pytest.mark.parametrize("depth", [1, 2, 4, 8])
def test_a_grey_png_of_any_depth_keeps_its_transparent_value(tmp_path, depth):
    def chunk(kind, data):
        return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    row = (1 << 16 - 2 * depth).to_bytes(2)[: 1 + depth // 8]
    header = (2).to_bytes(4) + (1).to_bytes(4) + bytes([depth, 0, 0, 0, 0])
    chunks = {b"IHDR": header, b"tRNS": b"\0\1", b"IDAT": zlib.compress(b"\0" + row), b"IEND": b""}
    path = tmp_path / "grey.png"
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks, chunks.values())))
    image = read_image(path)
    np.testing.assert_allclose(image.pixels, [[[0, 1 / (2**depth - 1)]]], rtol=1e-6)
    np.testing.assert_array_equal(image.alpha, [[1, 0]])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("DICOM", bytes(128) + b"DICM"),
        ("NIfTI", bytes(344) + b"n+1\0"),
        ("NIfTI", gzip.compress(bytes(344) + b"n+1\0", mtime=0)),
        ("FITS", b"SIMPLE  =                    T"),
    ],
    ids=["dcm", "nii", "nii.gz", "fits"],
)
def test_scientific_formats_are_named(tmp_path, name, content):
    (tmp_path / "scan").write_bytes(content)
    with pytest.raises(FileError, match=f"{name} file.*in Python"):
        read_image(tmp_path / "scan")
