"""Loading and calibrating 3D scans, and the command on them."""

import json
import pickle

import h5py
import numpy as np
import pytest
import torch
import zarr

import lti
from lti.cli.main import main
from lti.evaluation.compare import compare
from lti.io.load_options import LoadOptions
from lti.phantoms.ellipsoids import Ellipsoid, draw_ellipsoids, project_ellipsoids
from lti.pipeline import blocks
from lti.pipeline.reconstruct import make_plan
from lti.pipeline.scan_file import ScanFile
from lti.volume.stream import run_here, stream
from tests.objects import error

FAR = {"source_origin": 110, "source_detector": 220}
FLAGS = {"geometry": "cone", "detector_spacing": 2, "axes": "slice,angle,detector", **FAR}
RNG = np.random.default_rng(1)
SHAPES = [Ellipsoid(0.02, (1, 0, 0), (18, 16, 19))]
SHAPES += [Ellipsoid(0.05, RNG.uniform(-11, 11, 3), RNG.uniform(2, 4, 3)) for _ in range(10)]


def written(folder, arc=100, views=21, **faults):
    geometry = lti.ConeBeam(np.linspace(0, arc, views), (48, 54), 2, **FAR, **faults)
    data = project_ellipsoids(SHAPES, geometry)
    np.save(folder / "scan.npy", data + RNG.normal(0, 0.003, data.shape).astype(np.float32))
    return folder / "scan.npy", geometry


def test_a_clean_scan_keeps_its_geometry(tmp_path):
    path, geometry = written(tmp_path)
    assert lti.load(path, angles="0:100", **FLAGS).geometry == geometry


def test_offset_roll_and_sense_are_found_from_a_limited_arc(tmp_path):
    path, geometry = written(tmp_path, detector_offset=5, detector_roll_deg=2)
    found = lti.load(path, angles="0:-100", **FLAGS).geometry
    np.testing.assert_allclose(found.angles_deg, geometry.angles_deg)
    assert found.detector_offset == pytest.approx(5, abs=1)
    assert found.detector_roll_deg == pytest.approx(2, abs=0.4)


def test_binning_and_slices_keep_the_rays_in_place(tmp_path):
    path, _ = written(tmp_path, axis_tilt_deg=20, detector_row_offset=3)
    scan = lti.load(path, angles="0:100", axis_tilt=20, detector_row_offset=3, bin=2, mend=False, **FLAGS)
    assert scan.sinogram.shape == (24, 21, 27)
    assert error(scan.sinogram, project_ellipsoids(SHAPES, scan.geometry)) < 0.05
    part = lti.load(path, angles="0:100", slices="4:10", mend=False, **FLAGS)
    assert part.grid.shape == (6, 54, 54)
    np.testing.assert_allclose(part.geometry.frames[0][:, 2], -17)


def test_a_bare_stack_with_distances_stays_fans(tmp_path):
    scan = lti.load(written(tmp_path)[0], angles="0:100", mend=False, **{**FLAGS, "geometry": None})
    assert isinstance(scan.geometry, lti.FanBeam)
    assert any("--geometry cone" in note for note in scan.notes)


def test_the_command_takes_vectors(tmp_path, capsys):
    path, geometry = written(tmp_path, 350, 36)
    np.savetxt(tmp_path / "vectors.txt", geometry.vectors)
    flags = [str(path), "--vectors", str(tmp_path / "vectors.txt"), "--bin", "2"]
    assert main(["info", *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["grid_shape"] == [24, 27, 27]
    outputs = ["-o", str(tmp_path / "out.h5"), "--report", str(tmp_path / "out.html"), "--set", "iterations=30"]
    assert main(["reconstruct", *flags, "--slices", "3:20", *outputs]) == 0
    truth = draw_ellipsoids(SHAPES, lti.Grid((24, 27, 27), 2))
    assert error(lti.load_result(tmp_path / "out.h5").image, truth[3:20]) < 0.15


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"vectors": np.ones((21, 9))}, "12 numbers"),
        ({"vectors": np.ones((21, 12)), "source_origin": 3}, "leave out --source-origin"),
        ({"angles": "0:100", "geometry": "cone"}, "cone beam needs --source-origin"),
        ({"angles": "0:100", "size": "4x8x8"}, "--geometry cone"),
    ],
)
def test_contradictions_are_refused(tmp_path, flags, message):
    np.save(tmp_path / "scan.npy", RNG.random((4, 21, 8)))
    with pytest.raises(lti.InputError, match=message):
        lti.load(tmp_path / "scan.npy", axes="slice,angle,detector", **flags)


@pytest.mark.parametrize(
    "flags",
    [
        ["grains", "--geometry", "cone", "--source-origin", "60", "--source-detector", "90", "--views", "9"],
        ["plate", "--axis-tilt", "40", "--views", "9", "--thickness", "6"],
        ["volume.npy", "--geometry", "cone", "--source-origin", "60", "--source-detector", "90", "--views", "9"],
    ],
    ids=["material", "plate", "file"],
)
def test_simulated_volumes_are_read_back_with_their_geometry(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    volume = draw_ellipsoids(SHAPES, lti.Grid((12, 20, 20), 2.2))
    np.save("volume.npy", volume)
    assert main(["simulate", *flags, "--size", "12x20x20", "--noise", "0", "-o", "scan.h5"]) == 0
    scan = lti.load("scan.h5", mend=False)
    with h5py.File("scan.h5") as file:
        truth = file["truth"][...]
    assert scan.grid.shape == truth.shape == (12, 20, 20)
    middle = np.s_[8:12, :, 8:12] if flags[0] == "plate" else np.s_[:]  # A plate goes on beyond the image.
    assert error(lti.Radon(scan.geometry, scan.grid)(torch.from_numpy(truth))[middle], scan.sinogram[middle]) < 0.08
    if flags[0] == "volume.npy":
        np.testing.assert_allclose(truth, volume, atol=1e-6)


def test_evaluate_scores_a_plate_inside_it():
    config = {"methods": ["fbp", {"method": "tv", "iterations": 30}], "reference": False, "boundaries": False}
    config |= {"datasets": "plate", "sizes": 24, "arcs": 360, "views": 16, "noises": 0.01, "scanner": "laminography"}
    config |= {"count": 1, "validation_count": 1, "bins": None, "spacing": 1, "centre": 0, "fan": False}
    ((_, _, (fbp, tv), _, (pictures, *_)),) = compare(config)
    assert tv["correlation"] > fbp["correlation"] > 0.5
    assert pictures[0][1].shape == (48, 24)


def test_blocks_travel_to_workers_and_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_LINKED_SLICES", 12)
    monkeypatch.setattr(blocks, "_USUAL_WORK", 2)
    file = ScanFile(written(tmp_path)[0], LoadOptions(angles="0:100", bin=2, mend=False, **FLAGS))
    plan = make_plan(file, "sirt", None, None, {"iterations": 3})
    assert len(plan.blocks) == 2

    def interrupted(plan, batches):
        yield next(run_here(pickle.loads(pickle.dumps(plan)), batches))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stream(file, plan, tmp_path / "out.zarr", interrupted)
    assert "resumed: 1 of 2" in stream(file, plan, tmp_path / "out.zarr").notes[-1]
    whole = lti.reconstruct(file.read(range(file.row_count)), "sirt", iterations=3).image
    np.testing.assert_allclose(zarr.open_group(tmp_path / "out.zarr")["0"][...], whole, atol=1e-6)
