"""Tilt series from Gatan's DigitalMicrograph and from Velox."""

import json
import struct
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest

from lti.io.readers import read_recording
from tests.io.filming import (
    PICTURES,
    TILTS,
    refused,
)


def gatan(path, images, tags, third=None):
    count = "Q" if path.suffix == ".dm4" else "I"

    def packed(value):
        if isinstance(value, dict | list):
            entries = value.items() if isinstance(value, dict) else [("", item) for item in value]
            content = struct.pack(f">2x{count}", len(value))
            for name, item in entries:
                body = packed(item)
                content += struct.pack(">BH", 20 if isinstance(item, dict | list) else 21, len(name)) + name.encode()
                content += struct.pack(">Q", len(body)) * (count == "Q") + body
            return content
        value = np.frombuffer(value.encode("utf-16-le"), "<u2") if isinstance(value, str) else np.asarray(value)
        kinds = [20, 4, value.size] if value.ndim else [7 if value.dtype.kind == "f" else 11]
        return b"%%%%" + struct.pack(f">{len(kinds) + 1}{count}", len(kinds), *kinds) + value.tobytes()

    axes = [{"Scale": 2.0, "Units": "nm"}] * 2 + [third or {}]
    data = {"Calibrations": {"Dimension": axes}, "Data": images, "DataType": 10, "Dimensions": [*images.shape[::-1]]}
    root = {"ImageList": [{}, {"ImageData": data, "ImageTags": tags}], "Thumbnails": [{"ImageIndex": 0}]}
    path.write_bytes(struct.pack(f">I{count}I", int(path.suffix[-1]), 0, 1) + packed(root))
    return path


def assert_is_the_series(recording):
    assert recording.is_tilt_series and recording.geometry == {"detector_spacing": pytest.approx(2e-6)}
    assert np.allclose(recording.angles.values, TILTS) and (recording.data[...] == PICTURES[:, ::-1]).all()


@pytest.mark.parametrize("suffix", [".dm3", ".dm4"])
def test_gatan(tmp_path, suffix):
    for view, (image, tilt) in enumerate(zip(PICTURES, TILTS, strict=True)):
        gatan(tmp_path / f"{view}{suffix}", image, {"Microscope Info": {"Stage Position": {"Stage Alpha": tilt}}})
    assert_is_the_series(read_recording(tmp_path))
    listed = {"Label": "Tilt angle (deg)", "Data": {str(view): TILTS[view] for view in (3, 0, 1, 4, 2)}}
    path = gatan(tmp_path / f"all{suffix}", PICTURES, {"Meta Data": {"Dimension info": {"2": listed}}})
    assert_is_the_series(read_recording(path))
    refused(tmp_path, "tilt series of its own")
    stepped = read_recording(gatan(path, PICTURES, {}, {"Origin": 1.0, "Scale": 3.0, "Units": "deg"}))
    assert list(stepped.angles.values) == [-3, 0, 3, 6, 9]
    assert read_recording(gatan(path, PICTURES, {})).angles is None
    refused(gatan(path, PICTURES, {}, {"Units": "eV"}), "spectra")
    path.write_bytes(path.read_bytes()[:-30])
    refused(path, "cut short")


@pytest.mark.skipif(not find_spec("etspy"), reason="the real DigitalMicrograph files come with etspy")
def test_real_gatan_files():
    folder = Path(find_spec("etspy").origin).parent / "tests" / "test_data"
    stack, series = read_recording(folder / "HAADF.dm3"), read_recording(folder / "DM_Series_Test")
    assert stack.data.shape == (91, 64, 64) and list(stack.angles.values) == list(range(-90, 91, 2))
    assert stack.voltage_kv == 300 and stack.geometry["detector_spacing"] == pytest.approx(17.995e-6, rel=1e-4)
    assert len(series.angles.values) == 3


def velox(path, tilts, **detectors):
    with h5py.File(path, "w") as file:
        file["Version"] = ['{"format": "Velox"}']
        for name, images in detectors.items():
            result = {"Detector": name, "PixelSize": {"width": "2e-009", "height": "2e-009"}, "PixelUnitX": "m"}
            texts = (json.dumps({"Stage": {"AlphaTilt": str(np.deg2rad(t))}, "BinaryResult": result}) for t in tilts)
            file[f"Data/Image/0{name}/Data"] = images.transpose(1, 2, 0)
            file[f"Data/Image/0{name}/Metadata"] = np.array([[*t.encode().ljust(300, b"\0")] for t in texts], "u1").T
    return path


def test_velox(tmp_path):
    for view, (image, tilt) in enumerate(zip(PICTURES, TILTS, strict=True)):
        frames = np.array([image - 1, image + 1])
        velox(tmp_path / f"{view}.emd", [tilt, tilt], HAADF=frames, BF=0 * frames)
    refused(tmp_path, "BF, HAADF.*--dataset")
    refused(tmp_path, "only of BF, HAADF", dataset="DF4")
    assert_is_the_series(read_recording(tmp_path, "haadf"))
    assert_is_the_series(read_recording(velox(tmp_path / "all.emd", TILTS, HAADF=PICTURES)))
    assert read_recording(velox(tmp_path / "all.emd", 0 * TILTS, HAADF=PICTURES)).angles is None
