"""Files as other programs and cameras write them give the stored values back."""

import io
import struct
import warnings
from pathlib import Path

import cv2
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, strategies as st
from PIL import Image
from raw_data import counts, npy, room, save_hdf5, save_mat, save_mat73

from tofrecon import InputError
from tofrecon.io import SensorProfile, open_recording, read_scene

pytestmark = pytest.mark.filterwarnings("error")

SIGNED = counts(room(), [20])[0]
PAGES = (SIGNED + 1000).astype(np.uint16)


def read(source, **options):
    with open_recording(source, sensor=SensorProfile(**options), frequencies=2e7) as recording:
        return recording.read().samples[..., 0, :, :, :]


def lzw_tiff(pages, order, predictor=1, rows=7):
    """Pillow compresses each strip's bytes; the rest is written here."""
    body, link = bytearray({"<": b"II*\0", ">": b"MM\0*"}[order] + bytes(4)), 4
    for page in pages:
        size = page.itemsize
        words = page.view(f"u{size}")
        if predictor == 2:
            words = np.diff(words, prepend=np.zeros_like(words[:, :1]))
        starts, sizes = [], []
        for strip in np.split(words.astype(f"{order}u{size}"), range(rows, len(page), rows)):
            packed = io.BytesIO()
            Image.fromarray(strip.view("u1")).save(packed, "TIFF", compression="tiff_lzw")
            tags = Image.open(packed).tag_v2
            starts.append(len(body))
            sizes.append(tags[279][0])
            body += packed.getvalue()[tags[273][0] :][: sizes[-1]] + bytes(sizes[-1] % 2)
        tags = {256: page.shape[1], 257: len(page), 258: 8 * size, 259: 5, 262: 1, 273: len(body), 278: rows}
        tags |= {279: len(body) + 4 * len(starts), 317: predictor, 339: " uif".index(page.dtype.kind)}
        body += struct.pack(f"{order}{2 * len(starts)}I", *starts, *sizes)
        struct.pack_into(f"{order}I", body, link, len(body))
        body += struct.pack(f"{order}H", len(tags))
        for tag, value in tags.items():
            body += struct.pack(f"{order}HHII", tag, 4, len(starts) if tag in (273, 279) else 1, value)
        link = len(body)
        body += bytes(4)
    Path("a.tif").write_bytes(body)
    return "a.tif"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("dtype", "predictor"), [("i2", 1), ("u2", 2), ("i4", 2), ("f4", 1), ("f8", 1)])
def test_lzw_in_either_byte_order(order, dtype, predictor):
    pages = (PAGES if dtype == "u2" else SIGNED).astype(dtype)
    np.testing.assert_array_equal(read(lzw_tiff(pages, order, predictor)), pages, strict=True)
    depth = PAGES[:1].astype(dtype)
    scene = read_scene(lzw_tiff(depth, order, predictor), unit_m=1e-3)
    np.testing.assert_allclose(scene.distance_m, depth[0] / 1000, rtol=1e-6)


@pytest.mark.parametrize("compression", [5, 8])
def test_floats_with_libtiffs_own_predictor(compression):
    pages = SIGNED.astype("f4") / 7
    options = [cv2.IMWRITE_TIFF_COMPRESSION, compression, cv2.IMWRITE_TIFF_PREDICTOR, 3]
    assert cv2.imwritemulti("a.tif", list(pages), options)
    np.testing.assert_array_equal(read("a.tif"), pages)


@pytest.mark.parametrize("form", ["opencv", "twelve bits", "text", "one file"])
def test_pgm_values_are_not_rescaled(form):
    for j, page in enumerate(PAGES):
        binary = b"P5 # raw\n32 24\n4095\n" + page.astype(">u2").tobytes()
        if form in ("opencv", "text"):
            cv2.imwrite(f"{j}.pgm", page, [cv2.IMWRITE_PXM_BINARY, int(form == "opencv")])
        else:
            with Path(f"{j * (form != 'one file')}.pgm").open("ab") as file:
                file.write(binary)
    Path("notes.txt").write_text("a room")
    np.testing.assert_array_equal(read("."), PAGES)


def table(page, separator=",", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in page)


TABLES = {
    "plain": lambda page: table(page).encode(),
    "spaces": lambda page: ("# a comment\n" + table(page, "  ")).encode(),
    "Excel in German": lambda page: table(page, ";", "\r\n").replace(".", ",").encode("utf-8-sig"),
    "Unicode text": lambda page: table(page, "\t", "\r\n").encode("utf-16"),
    "title and trailing commas": lambda page: ("Kamera Süd\n\n" + table(page, ", ", ",\n")).encode("cp1252"),
    "pandas": lambda page: table([["", *range(32)], *([i, *row] for i, row in enumerate(page))]).encode(),
}


@pytest.mark.parametrize("form", TABLES)
def test_images_as_tables_of_text(form):
    for j, page in enumerate(SIGNED / 4):
        Path(f"{j}.csv").write_bytes(TABLES[form](page))
    np.testing.assert_array_equal(read("*.csv"), SIGNED / 4)


@given(
    st.lists(st.integers(0, 3), min_size=4, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "title", "header", "header and index"]),
)
def test_a_tables_empty_rows_and_columns_are_missing_pixels(rims, delimiter, top):
    image = np.pad(PAGES[0, :6, :7] + 0.5, np.reshape(rims, (2, 2)), constant_values=np.nan)
    image[rims[0] + 2] = np.nan
    rows = [["" if np.isnan(value) else value for value in row] for row in image]
    width = image.shape[1]
    rows = {
        "": rows,
        "title": [["Depth"], [], *rows],
        "header": [range(width), *rows],
        "header and index": [["", *range(width)], *([i, *row] for i, row in enumerate(rows))],
    }[top]
    Path("a.csv").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    with warnings.catch_warnings(record=True, action="always") as caught:
        np.testing.assert_array_equal(read(["a.csv"] * 4), [image] * 4)
    # A spreadsheet may also pad its table below and to the right.
    assert bool(caught) == (bool(rims[1] or rims[3]) and "header" not in top)


def test_the_blank_row_below_a_spreadsheets_title_is_no_row_of_pixels():
    Path("a.csv").write_text("Depth,,\n,,\n5,6,7\n8,9,1\n")
    np.testing.assert_array_equal(read(["a.csv"] * 4)[0], [[5, 6, 7], [8, 9, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,6,7\n8,9\n1,2,3", "line 2 has 2 values"),
        ("5,6,7\n8,x,9", "line 2 holds 'x'"),
        ("1,234;567\n890;2,345", "may mark thousands"),
        ("1.234;567\n890;2.345", "may mark thousands"),
        ("words", "no rows of numbers"),
    ],
)
def test_a_table_that_is_no_certain_image_is_refused(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(["a.csv"] * 4)


def matlab_object(name):
    """A string, table or datetime as MATLAB saves it: class 17, three names and a handle."""

    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<2I", kind, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<2i", 6, 1)), element(1, b""), element(6, bytes(24)))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, b"string"), handle)


def test_objects_beside_the_samples_of_a_matlab_file(cli):
    content = save_mat(Path("a.mat"), {"raw": PAGES}).read_bytes()
    content = content[:128] + matlab_object(b"note") + content[128:] + matlab_object(b"when")
    Path("a.mat").write_bytes(content)
    with pytest.raises(TypeError):
        scipy.io.whosmat("a.mat")
    np.testing.assert_array_equal(read("a.mat"), PAGES)
    assert "raw  (4, 24, 32)" in cli("info", "a.mat").out


def test_matlabs_empty_arrays_are_absent(imported):
    names = "temperature_c", "phase_steps_rad", "phase_offset_rad", "intrinsics", "frequency"
    frames = np.array([PAGES] * 2)
    save_mat("old.mat", {"raw": frames} | dict.fromkeys(names, np.empty((0, 0))))
    with h5py.File(save_mat73(Path("new.mat"), {"raw": frames}), "r+") as file:
        for name in names:
            file[name] = np.zeros(2, "u8")
            file[name].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=np.uint8(1))
    for path in "old.mat", "new.mat":
        capture = imported(path, "--axes", "tnhw", "--frequencies", "20MHz")
        assert (capture.temperature_c, capture.camera, capture.frame_count) == (None, None, 2)


@pytest.mark.parametrize("members", ["re im", "I Q", "Q I", "Real Imag"])
@pytest.mark.parametrize("save", [lambda z: save_hdf5("a.h5", {"z": z}), lambda z: npy("a.npy", z)])
def test_records_of_two_parts_are_i_and_q(members, save):
    parts = SIGNED[:2] if members != "Q I" else SIGNED[1::-1]
    samples = read(save(np.rec.fromarrays(parts, names=members.split())))
    np.testing.assert_array_equal(samples[[0, 3]], SIGNED[:2])


def test_other_records_show_their_members_as_datasets():
    records = np.rec.fromarrays(PAGES, names="dcs0,dcs1,dcs2,dcs3")
    np.testing.assert_array_equal(read(save_hdf5("a.h5", {"px": records}), datasets=["px/dcs*"]), PAGES)


def mipi(row, bits):
    """Bit by bit, as the CSI-2 specification draws it."""
    packed, size = bytearray(), {10: 4, 12: 2}[bits]
    for start in range(0, len(row), size):
        words = [f"{value:0{bits}b}" for value in [*row, 0, 0, 0][start : start + size]]
        packed += bytes([*(int(word[:8], 2) for word in words), int("".join(w[8:] for w in words[::-1]), 2)])
    return bytes(packed)


@given(st.sampled_from([10, 12, 16]), st.integers(4, 9), *[st.integers(0, 5)] * 3)
def test_dumps_with_packing_padding_and_headers(bits, width, header, frame_header, padding):
    frames = np.random.default_rng(width).integers(0, 2**bits, (3, 4, 5, width))
    content = b"\xff" * header
    for frame in frames:
        rows = [row.astype("<u2").tobytes() if bits == 16 else mipi(row, bits) for row in np.vstack(frame)]
        content += b"\xff" * frame_header + b"".join(row + b"\xff" * padding for row in rows)
    Path("a.raw").write_bytes(content)
    options = {
        "header_bytes": header,
        "frame_header_bytes": frame_header,
        "row_bytes": len(rows[0]) + padding,
    }
    dtype = "uint16" if bits == 16 else f"RAW{bits}"
    np.testing.assert_array_equal(read("a.raw", shape=frames.shape[1:], dtype=dtype, **options), frames)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (np.pad(PAGES, [(0, 0), (2, 0), (0, 0)]).tobytes(), "--shape 4 26 32 .with --rows"),
        (PAGES.tobytes() + PAGES[0].tobytes(), "--shape 5 24 32 .with --images"),
        ((bytes(20) + PAGES.tobytes()) * 3, "--frame-header-bytes 20"),
    ],
    ids=["rows", "image", "headers"],
)
def test_a_dump_of_another_size_is_told_what_would_fit(content, remedy):
    Path("a.raw").write_bytes(content)
    with pytest.raises(InputError, match=remedy):
        read("a.raw", shape=PAGES.shape)


def test_bytes_that_were_saved_swapped():
    tifffile.imwrite("a.tif", PAGES.byteswap(), photometric="minisblack")
    np.testing.assert_array_equal(read("a.tif", swap_bytes=True), PAGES)
