import math

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms

from psotrain.image.autoencoder import Rounding, entropy, errors, pca_mse
from psotrain.image.blocks import from_blocks, to_blocks, to_pixels
from psotrain.image.files import SAMPLE, read_image
from psotrain.image.trials import run_trial, training_blocks
from psotrain.study.methods import Method


@given(height=st.integers(1, 30), width=st.integers(1, 30))
def test_blocks_round_trip_at_any_size(height, width):
    pixels = np.random.default_rng(0).integers(256, size=(height, width), dtype=np.uint8)
    blocks = to_blocks(pixels)
    assert blocks.shape == (math.ceil(height / 8) * math.ceil(width / 8), 64)
    assert (to_pixels(from_blocks(blocks, pixels.shape)) == pixels).all()


def test_a_block_is_a_square_of_the_image():
    pixels = np.arange(256, dtype=np.uint8).reshape(16, 16)
    np.testing.assert_allclose(to_blocks(pixels)[1], pixels[:8, 8:].ravel() / 127.5 - 1, atol=1e-6)


def test_errors_are_worked_in_gray_levels():
    found = errors(np.array([[0, 255]], np.uint8), np.array([[3, 251]], np.uint8))
    assert found == {"mse": 12.5, "mae": 3.5, "psnr": pytest.approx(37.1617, abs=1e-4)}


def test_floor_is_the_tail_of_the_singular_values():
    pixels = read_image(SAMPLE).pixels
    rows = pixels.reshape(64, 8, 64, 8).swapaxes(1, 2).reshape(-1, 64).astype(float)
    tail = np.linalg.svd(rows - rows.mean(0), compute_uv=False)[8:]
    assert pca_mse(to_blocks(pixels), pixels, 8) == pytest.approx((tail**2).sum() / rows.size)


def test_floors_of_lena(reference_data):
    pixels = read_image(reference_data / "images/lena.png").pixels
    floors = [pca_mse(to_blocks(pixels), pixels, hidden) for hidden in (16, 8, 4)]
    assert floors == pytest.approx([18.44, 45.04, 88.97], abs=0.005)


def test_rounding_and_entropy_by_hand():
    codes = Rounding(2)(torch.tensor([[-1, -0.7], [-0.6, -0.9], [0.1, -0.8], [0.7, 0.2]]))
    assert (3 * codes).round().tolist() == [[-3, -3], [-1, -3], [1, -3], [3, 1]]
    assert entropy(codes) == pytest.approx(2 + 0.75 * math.log2(4 / 3) + 0.25 * 2)


def test_training_half_follows_the_seed():
    picture = read_image(SAMPLE)
    first, again, other = (training_blocks(picture, True, seed) for seed in (1, 1, 2))
    assert len(first) == 2048 and first.equal(again) and not first.equal(other)
    assert len(training_blocks(picture, False, 1)) == 4096


def test_solved_readout_nears_the_floor():
    row = run_trial(read_image(SAMPLE), None, Method("pso-rank+readout"), 16, 0, max_evals=6000).row
    assert 0.95 * row["floor_mse"] < row["mse"] < 1.08 * row["floor_mse"]


@pytest.fixture
def gray():
    return read_image(SAMPLE).pixels[100:140, 200:260]


@pytest.mark.parametrize(
    ("name", "make", "dropped"),
    [
        ("a b é.PNG", lambda g: Image.fromarray(g).convert("RGB"), ()),
        ("a.bmp", lambda g: Image.fromarray(g).convert("P"), ()),
        ("a.pgm", Image.fromarray, ()),
        ("a.png", lambda g: Image.fromarray(g).convert("LA"), ("alpha",)),
        ("a.png", lambda g: Image.fromarray(g * np.uint16(257)), ("depth beyond 8 bits",)),
        ("a.tif", lambda g: Image.fromarray(g * np.uint16(257)), ("depth beyond 8 bits",)),
        ("a.pgm", lambda g: Image.fromarray(g * np.uint16(257)), ("depth beyond 8 bits",)),
        ("a.tif", lambda g: Image.fromarray(g / np.float32(255)), ("depth beyond 8 bits",)),
    ],
)
def test_every_form_of_a_picture_reads_the_same(tmp_path, gray, name, make, dropped):
    make(gray).save(tmp_path / name)
    picture = read_image((tmp_path / name).rename(tmp_path / f"{name}.jpg"))
    assert (picture.pixels == gray).all()
    assert picture.dropped == dropped


# How a camera stores an upright picture under each orientation, by the EXIF standard.
STORED = {
    1: lambda g: g,
    2: np.fliplr,
    3: lambda g: np.rot90(g, 2),
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda g: np.rot90(g, 2).T,
    8: lambda g: np.rot90(g, -1),
}


@pytest.mark.parametrize("kind", ["png", "tif", "webp", "jpg"])
@pytest.mark.parametrize("orientation", STORED)
def test_exif_orientation_is_applied(tmp_path, gray, orientation, kind):
    exif, path = Image.Exif(), tmp_path / f"a.{kind}"
    exif[274] = orientation
    options = {"webp": {"lossless": True}, "jpg": {"quality": 100}}.get(kind, {})
    Image.fromarray(STORED[orientation](gray)).save(path, exif=exif, **options)
    np.testing.assert_allclose(read_image(path).pixels, gray, atol=2 if kind == "jpg" else 0)


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (lambda g: 65535 - g * np.uint16(257), {"photometric": "miniswhite"}),
        (lambda g: np.rint(g * (32767 / 255)).astype(np.int16), {}),
        (lambda g: g * np.uint32(0x01010101), {}),
        (lambda g: g * np.float32(1.001 / 255) - np.float32(1e-4), {}),
    ],
    ids=["white is zero", "signed", "32 bits", "overshooting floats"],
)
def test_deep_tiffs_of_other_writers(tmp_path, stored, options):
    ramp = np.arange(256, dtype=np.uint8).reshape(8, 32)
    tifffile.imwrite(tmp_path / "a.tif", stored(ramp), **options)
    assert (read_image(tmp_path / "a.tif").pixels == ramp).all()


def test_deep_colour_and_damaged_metadata(tmp_path, gray):
    (tmp_path / "a.ppm").write_bytes(b"P6 1 1 65535 \xff\xff\x80\x80\x00\x00")
    picture = read_image(tmp_path / "a.ppm")
    assert picture.pixels.tolist() == [[[255, 128, 0]]] and "depth" in picture.note
    Image.fromarray(gray).save(tmp_path / "a.png", exif=b"Exif\0\0garbagegarbage")
    assert (read_image(tmp_path / "a.png").pixels == gray).all()


def test_cmyk_gif_and_profiles(tmp_path, gray):
    colour = np.stack([gray, gray // 2, 255 - gray], axis=2)
    Image.fromarray(colour).convert("CMYK").save(tmp_path / "a.tif")
    frames = [Image.fromarray(g) for g in (gray, 255 - gray)]
    frames[0].save(tmp_path / "a.gif", save_all=True, append_images=frames[1:])
    for name in ("sRGB", "LAB"):
        profile = ImageCms.ImageCmsProfile(ImageCms.createProfile(name)).tobytes()
        Image.fromarray(colour).save(tmp_path / f"{name}.png", icc_profile=profile)
    for name, pixels, dropped in [
        ("a.tif", colour, ("CMYK inks (now RGB)",)),
        ("a.gif", gray, ("later frames",)),
        ("sRGB.png", colour, ()),
        ("LAB.png", colour, ("a colour profile that does not fit it",)),
    ]:
        picture = read_image(tmp_path / name)
        assert (picture.pixels == pixels).all() and picture.dropped == dropped


def test_reference_forms_read_as_their_clean_twins(reference_data):
    paths = [p for p in (reference_data / "image-forms").glob("*/*") if p.name != "LICENSE"]
    read = {path.stem: read_image(path) for path in paths}
    assert len(read) > 30 and all(p.pixels.dtype == np.uint8 for p in read.values())
    for name in (name for name in read if name.startswith("basi")):  # Interlaced.
        assert (read[name].pixels == read[name.replace("basi", "basn")].pixels).all()
    for name, picture in read.items():
        if name.startswith(("bas", "tb")):
            assert ("depth beyond 8 bits" in picture.dropped) == name.endswith("16"), name
            assert ("alpha" in picture.dropped) == (name[5] == "a" or name[0] == "t"), name
    levels = [np.unique(read[f"basn0g0{bits}"].pixels).tolist() for bits in (1, 2)]
    assert levels == [[0, 255], [0, 85, 170, 255]]
    for name in ("16bit.cropped", "16bit.MM.cropped"):
        assert read[name].pixels.max() == round(694 * 255 / 1023)
    upright = read["Landscape_1"].pixels.astype(int)
    for orientation in range(2, 9):  # Each shows its own number, and is otherwise the same.
        assert np.abs(read[f"Landscape_{orientation}"].pixels - upright).mean() < 4
