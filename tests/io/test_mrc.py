"""MRC files as IMOD, SerialEM and FEI's software write them. Offsets are those of IMOD's mrc_format.txt."""

import struct

import mrcfile
import numpy as np
import pytest
from mrcfile.dtypes import get_ext_header_dtype

import lti
from lti.io.angles import read_angles
from lti.io.readers import read_recording
from tests.io.scans import ANGLES, FRAMES, VOLUME, assert_scan

IMOD = 1146047817
BRIGHT = np.exp(-FRAMES)
DOSE_ORDER = np.argsort(np.abs(ANGLES), kind="stable")


def write(path, frames, patches=(), extended=None, **header):
    with mrcfile.new(path, frames) as file:
        if extended is not None:
            file.set_extended_header(np.frombuffer(bytes(extended), "V1"))
        for name, value in header.items():
            file.header[name] = value
    with path.open("r+b") as file:
        for offset, form, *values in patches:
            file.seek(offset)
            file.write(struct.pack(form, *values))
    return path


def write_mdoc(path, angles):
    images = (f"[ZValue = {k}]\nTiltAngle = {a}\nSubFramePath = D:\\ü\\{k}.tif\n" for k, a in enumerate(angles))
    title = "PixelSpacing = 5.4\nImageSize = 92 6\n\n[T =     Tilt axis angle = 85.3, binning = 4]\n"
    path.write_text(title + "\n".join(images), "cp1252", newline="\r\n")


@pytest.mark.parametrize(
    ("lowered", "patches", "header"),
    [
        (128, [(152, "<2i", IMOD, 1)], {}),
        (128, [], {}),
        (0, [(152, "<2i", IMOD, 0)], {}),
        (0, [], {"dmin": 40, "dmax": 230, "nversion": 0}),
        (0, [], {"dmin": 0, "dmax": 0, "nversion": 0}),
    ],
)
def test_bytes_of_either_sign(tmp_path, lowered, patches, header):
    counts = np.round(230 * BRIGHT).astype(int)
    path = write(tmp_path / "s.mrc", (counts - lowered).astype("i1"), patches, **header)
    assert (read_recording(path).data[...] == counts).all()


@pytest.mark.parametrize("open_beam", [3000, 20000, 45000])
def test_counts_less_32768(tmp_path, open_beam):
    path = write(tmp_path / "s.mrc", np.round(open_beam * BRIGHT - 32768).astype("i2"))
    assert_scan(lti.load(path, angles=ANGLES), VOLUME, 2e-3)


def test_centred_or_wrapped_values_are_not_taken_for_lowered(tmp_path):
    centred = 3e4 * (BRIGHT - BRIGHT.mean((1, 2), keepdims=True))
    for name, frames in {
        "centred.mrc": centred.astype("i2"),
        "wrapped.mrc": (4e4 * BRIGHT).astype("u2").view("i2"),
    }.items():
        assert (read_recording(write(tmp_path / name, frames)).data[...] == frames).all()


@pytest.mark.parametrize(
    ("patches", "header", "is_flipped"),
    [
        ([], {"mapr": -2}, True),
        ([], {"exttyp": b"FEI1", "nversion": 20140}, True),
        ([], {"exttyp": b"FEI2", "nversion": 20141}, False),
        ([(152, "<i", IMOD)], {"exttyp": b"FEI1", "nversion": 20140}, False),
    ],
)
def test_flipped_y(tmp_path, patches, header, is_flipped):
    path = write(tmp_path / "s.mrc", FRAMES[:, ::-1] if is_flipped else FRAMES, patches, **header)
    assert_scan(lti.load(path, angles=ANGLES, slices="0:2", background=0), VOLUME[:2])


@pytest.mark.parametrize("layout", ["SerialEM", "Agard", "old FEI", "old FEI in bytes", "FEI1", "FEI2"])
def test_angles_and_pixels_in_extended_headers(tmp_path, layout):
    counts, header = (0, 0), {}
    if layout == "SerialEM":
        table, counts, header = np.zeros((31, 4), "<i2"), (8, 1 | 4 | 8), {"exttyp": b"SERI"}
        table[:, 0] = ANGLES * 100
    elif layout == "Agard":
        table, counts = np.zeros((31, 5), "<f4"), (2, 3)
        table[:, 2] = ANGLES
    elif layout.startswith("old"):
        table, counts = np.zeros((1024, 32), "<f4"), (128 * layout.endswith("bytes"), 32)
        table[:31, 0], table[:31, 11] = ANGLES, 2e-9
    else:
        table, header = np.zeros(31, get_ext_header_dtype(layout.encode(), "<")), {"exttyp": layout.encode()}
        table["Metadata size"], table["Bitmask 1"] = table.itemsize, 0xFFFF
        table["Alpha tilt"], table["Pixel size X"] = ANGLES, 2e-9
    recording = read_recording(write(tmp_path / "s.mrc", FRAMES, [(128, "<2h", *counts)], table.tobytes(), **header))
    np.testing.assert_allclose(recording.angles.values, ANGLES)
    assert (recording.data[...] == FRAMES).all()
    assert recording.geometry.get("detector_spacing") == (pytest.approx(2e-6) if "FEI" in layout else None)


@pytest.mark.parametrize(
    ("stack", "angles"),
    [
        ("ts_ali.mrc", "ts.tlt"),
        ("ts_preali.mrc", "ts.rawtlt"),
        ("tsa_ctfcorr_ali.mrc", "tsa.tlt"),
        ("ts.ali", "ts.tlt"),
    ],
)
def test_etomo_names(tmp_path, stack, angles):
    np.savetxt(tmp_path / angles, ANGLES)
    recording = read_recording(write(tmp_path / stack, FRAMES))
    np.testing.assert_allclose(recording.angles.values, ANGLES)
    assert recording.is_aligned == ("preali" not in stack)


@pytest.mark.parametrize("has_sorted_list", [False, True])
@pytest.mark.parametrize("order", [DOSE_ORDER, np.arange(31)], ids=["as acquired", "sorted since"])
def test_a_dose_symmetric_mdoc_beside_a_stack_in_either_order(tmp_path, order, has_sorted_list):
    write_mdoc(tmp_path / "ts.mrc.mdoc", ANGLES[DOSE_ORDER])
    if has_sorted_list:
        np.savetxt(tmp_path / "ts.rawtlt", ANGLES)
    recording = read_recording(write(tmp_path / "ts.mrc", FRAMES[order]))
    np.testing.assert_allclose(recording.angles.values, ANGLES[order])
    assert recording.geometry["detector_spacing"] == pytest.approx(2 * 5.4e-7)  # The stack is half the stated size.
    assert recording.tilt_axis_deg == 85.3


def test_the_needle_and_a_real_mdoc(data):
    needle = read_recording(data / "needle/HAADF.mrc")
    np.testing.assert_allclose(needle.angles.values, np.arange(-76, 77, 2), atol=0.01)
    assert needle.geometry["detector_spacing"] == pytest.approx(3.36e-6)
    angles = read_angles(data / "scanners/serialem.mdoc").values
    assert np.round(angles[:4]).tolist() == [0, 3, -3, -6]


def test_a_written_volume_is_what_imods_tilt_would_write(tmp_path):
    """In tilt.f90, column x and row z of section y project to x·cos θ − z·sin θ on line y, from their middles."""
    x, z, y = 7, -4, 1
    turn, bins = np.deg2rad(ANGLES)[:, None], np.arange(33) - 16
    frames = np.zeros((31, 3, 33), np.float32)
    frames[:, y + 1] = np.exp(-((bins - x * np.cos(turn) + z * np.sin(turn)) ** 2) / 4)
    mrcfile.write(tmp_path / "ts.ali", frames, voxel_size=13.5)
    scan = lti.load(tmp_path / "ts.ali", angles=ANGLES, axes="angle,slice,detector", align=False)
    lti.reconstruct(scan, "fbp").save(tmp_path / "out.mrc")
    with mrcfile.open(tmp_path / "out.mrc") as file:
        assert np.unravel_index(file.data.argmax(), file.data.shape) == (y + 1, z + 16, x + 16)
        assert file.voxel_size.tolist() == pytest.approx((13.5,) * 3)


@pytest.mark.parametrize("align", [None, False])
@pytest.mark.parametrize("axis_deg", [0, 90, -90, 180])
def test_the_hand_is_imods_wherever_the_stated_tilt_axis_lies(tmp_path, axis_deg, align):
    """IMOD turns the images by minus this angle, with their Y upwards, and then reconstructs as above."""
    x, z, y = 6, -4, 5
    turn, places = np.deg2rad(ANGLES)[:, None, None], np.arange(25) - 12
    aligned = np.exp(-((places - x * np.cos(turn) + z * np.sin(turn)) ** 2 + (places[:, None] - y) ** 2) / 4)
    raw = np.rot90(aligned, -axis_deg // 90, (1, 2)).astype("f4", order="C")
    path = write(tmp_path / "ts.mrc", raw, [(220, "<i80s", 1, f"Tilt axis angle = {axis_deg}".encode())])
    image = lti.reconstruct(lti.load(path, angles=ANGLES, align=align), "fbp").image
    section, row, column = np.subtract(np.unravel_index(int(image.argmax()), image.shape), 12)
    assert (abs(section), abs(row), abs(column)) == (5, 4, 6)
    assert section * row * column == y * z * x  # Half turns keep this product, and mirrors negate it.


TINY = np.zeros((31, 2, 2), "f4")


@pytest.mark.parametrize(
    ("title", "rotation", "axis", "is_noted"),
    [
        ("TiltAxisAngle = -176.20  Binning = 1", 86.2, 86.2, False),
        ("TiltAxisAngle = 176.73", -266.73, 93.27, False),
        ("TiltAxisAngle = 85.3", 175.3, 85.3, False),
        ("TiltAxisAngle = -85.3", 175.3, 85.3, False),
        ("TiltAxisAngle = 30", 175.3, None, True),
        ("TiltAxisAngle = -176.20", None, 86.2, True),
        ("SerialEM: Digitized", 175.3, 85.3, False),
        ("Tomography: KRIOS", 86.2, 86.2, True),
    ],
)
@pytest.mark.parametrize("is_in_stack", [False, True])
def test_the_tilt_axis_of_each_programs_titles(tmp_path, title, rotation, axis, is_noted, is_in_stack):
    is_in_stack &= not title.startswith("Tomography")
    line = "" if rotation is None else f"RotationAngle = {rotation}\n"
    images = "".join(f"[ZValue = {k}]\nTiltAngle = {a}\n{line}" for k, a in enumerate(ANGLES))
    (tmp_path / "ts.mdoc").write_text(f"[T = {title * (not is_in_stack)}]\n{images}")
    recording = read_recording(write(tmp_path / "ts.mrc", TINY, [(220, "<i80s", 1, title.encode())] * is_in_stack))
    assert recording.tilt_axis_deg == pytest.approx(axis)
    assert bool(recording.notes) == is_noted


@pytest.mark.parametrize(("label", "stored", "axis"), [(b"Fei Company", 275, 85), (b"UCSF", 85, 85), (b"", 0, None)])
def test_the_tilt_axis_and_voltage_of_an_old_extended_header(tmp_path, label, stored, axis):
    table = np.zeros((31, 32), "<f4")
    table[:, 0], table[:, 10], table[:, 13] = ANGLES, stored, 2e5
    patches = [(128, "<2h", 0, 32), (220, "<i80s", 1, label)]
    recording = read_recording(write(tmp_path / "s.mrc", TINY, patches, table.tobytes()))
    assert (recording.tilt_axis_deg, recording.voltage_kv) == (axis, 200)


@pytest.mark.parametrize(("version", "mask"), [(b"5.1", 0xFFFF), (b"4.4.0.4981", 0xFFFF), (b"5.1", 1 << 7)])
def test_the_tilt_axis_and_voltage_of_a_new_extended_header(tmp_path, version, mask):
    table, scale = np.zeros(31, get_ext_header_dtype(b"FEI1", "<")), 180 / np.pi if version < b"5" else 1
    table["Metadata size"], table["Bitmask 1"], table["Application version"] = table.itemsize, mask, version
    table["Alpha tilt"], table["Tilt axis angle"], table["HT"] = scale * ANGLES, scale * -84, 3e5
    recording = read_recording(write(tmp_path / "s.mrc", TINY, extended=table.tobytes(), exttyp=b"FEI1"))
    np.testing.assert_allclose(recording.angles.values, ANGLES)
    assert (recording.tilt_axis_deg, recording.voltage_kv) == ((84, 300) if mask == 0xFFFF else (None, None))


@pytest.mark.parametrize("stack", ["as acquired", "sorted", "less two views, with refined angles"])
@pytest.mark.parametrize("mdoc", ["prior doses", "times", "sorted, with times", "neither", "no doses"])
def test_doses_follow_the_stacks_order(tmp_path, stack, mdoc):
    times, lines = np.argsort(DOSE_ORDER), ["Voltage = 300"]
    for section, view in enumerate(range(31) if "sorted" in mdoc else DOSE_ORDER):
        time = int(times[view])
        lines += [f"[ZValue = {section}]", f"TiltAngle = {ANGLES[view]}", f"ExposureDose = {3 * (mdoc != 'no doses')}"]
        lines += [f"PriorRecordDose = {(5 + 3 * time) * (mdoc == 'prior doses')}"]
        day = "31-Dec-22  23" if time < 9 else "01-Jan-2023  00"
        lines += [f"DateTime = {day}:{time:02}:00"] * ("times" in mdoc)
    (tmp_path / "ts.mrc.mdoc").write_text("\n".join(lines))
    views = DOSE_ORDER if stack == "as acquired" else np.arange(2 * ("less" in stack), 31)
    np.savetxt(tmp_path / "ts.rawtlt", ANGLES[views])
    if "refined" in stack:
        np.savetxt(tmp_path / "ts.tlt", ANGLES[views] - 7.9)
    recording = read_recording(write(tmp_path / "ts.mrc", FRAMES[views]))
    assert recording.voltage_kv == 300
    if mdoc == "no doses":
        assert recording.doses is None
    else:
        np.testing.assert_allclose(recording.doses, 3 * (times[views] + 1) + 5 * (mdoc == "prior doses"))


def test_a_damaged_time_leaves_the_doses_unknown(tmp_path):
    times = ["2023-08-01 17:51:04", "2023-08-01 17:50:04", "2023-08-01 17:52:04"]
    for last, expected in ((times[2], [4, 2, 6]), ("later", None)):
        images = (f"[ZValue = {k}]\nTiltAngle = {k}\nExposureDose = 2\nDateTime = {{}}\n" for k in range(3))
        (tmp_path / "ts.mdoc").write_text("".join(images).format(*times[:2], last))
        np.testing.assert_equal(
            read_recording(write(tmp_path / f"ts.{'mrc' if expected else 'st'}", TINY[:3])).doses, expected
        )


@pytest.mark.parametrize(("name", "columns"), [("ts.rawtlt", 2), ("ts_TLT.txt", 2), ("ts_TLT.txt", 3)])
def test_aretomos_lists_with_the_order_of_acquisition(tmp_path, name, columns):
    order = np.argsort(DOSE_ORDER) + 1
    np.savetxt(tmp_path / name, np.c_[ANGLES, order, np.full(31, 2.5)][:, :columns], "%8.2f")
    recording = read_recording(write(tmp_path / "ts_EVN.mrc", TINY))
    np.testing.assert_allclose(recording.angles.values, ANGLES)
    assert recording.doses is None if columns == 2 else (recording.doses == 2.5 * order).all()


def test_given_angles_outrank_a_broken_list(tmp_path):
    (tmp_path / "ts.rawtlt").write_text("1\n2\nthree\n4\n")
    path = write(tmp_path / "ts.mrc", FRAMES)
    notes = " ".join(lti.load(path, angles=ANGLES, mend=False).notes)
    assert "did not use a list of angles" in notes
    assert "mirror image" in notes
    with pytest.raises(lti.InputError, match="three"):
        lti.load(path)
