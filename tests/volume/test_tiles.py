"""Tiles, regions and thick slices, against exact projections of ellipsoids."""

import json
import shutil
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import tifffile
import torch
import zarr
from hypothesis import given
from hypothesis import strategies as st

import lti
from lti.io.hdf5 import save_scan
from lti.phantoms.ellipsoids import Ellipsoid, draw_ellipsoids, project_ellipsoids
from lti.pipeline.reconstruct import make_plan
from lti.pipeline.tiles.job import TileJob
from lti.region.tiles import Windows, centre_of, cut, feathered, grown, index, whole_box
from tests.objects import error

RNG = np.random.default_rng(2)
SHAPES = [Ellipsoid(0.5, (0, 0, 0), (33, 31, 9))]
SHAPES += [Ellipsoid(1.0, RNG.uniform(-1, 1, 3) * (20, 20, 3), RNG.uniform(3, 5, 3)) for _ in range(12)]
GRID = lti.Grid((20, 72, 72))
TILTED = lti.ConeBeam(range(0, 360, 18), (56, 80), 2, source_origin=200, source_detector=400, axis_tilt_deg=25)
SWEEP = lti.VectorGeometry.tomosynthesis(range(-24, 25, 4), (76, 88), source_origin=400, source_detector=412)
TV = ["--method", "tv", "--set", "iterations=3", "--no-mend"]


def scan_of(geometry, grid=GRID):
    values = project_ellipsoids(SHAPES, geometry)
    return lti.Scan(values + np.random.default_rng(0).normal(0, 0.1, values.shape).astype("f4"), geometry, grid)


@pytest.fixture
def little_memory(monkeypatch, undiagnosed):
    """--memory 1.5 then leaves 18 MB."""
    monkeypatch.setattr("lti.core.memory._IDLE_BYTES", 1.482e9)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    save_scan(scan_of(TILTED), path := tmp_path_factory.mktemp("tiles") / "scan.h5")
    return path


@given(st.tuples(*[st.integers(1, 3)] * 3), st.tuples(*[st.integers(24, 40)] * 3))
def test_feathered_chunks_add_up_to_one(counts, shape):
    whole, total = whole_box(shape), torch.zeros(shape)
    for chunk in cut(whole, counts):
        box = grown(chunk, 4, whole)
        first, second, third = feathered(chunk, box, whole)
        total[index(box, whole)] += first * second * third
    assert torch.allclose(total, torch.ones(shape))


@given(st.integers(0, 10), st.integers(0, 60), st.integers(0, 60), st.sampled_from([TILTED, SWEEP]))
def test_windows_hold_the_whole_shadow_of_a_box(first, row, column, geometry):
    box = tuple(range(start, start + 10) for start in (first, row, column))
    ball, windows = [Ellipsoid(1, centre_of(box, GRID), (5, 5, 5))], Windows.of(geometry, box, GRID)
    inside, everywhere = (project_ellipsoids(ball, each) for each in (windows.geometry(geometry), geometry))
    assert inside.sum() == pytest.approx(everywhere.sum(), rel=2e-3)


@pytest.mark.parametrize(("method", "options"), [("cascade", {"fast": True}), ("tv", {"iterations": 30})])
def test_tiles_are_about_as_good_as_the_whole(little_memory, method, options):
    scan, truth = scan_of(TILTED), draw_ellipsoids(SHAPES, GRID)
    whole, tiles = (lti.reconstruct(scan, method, memory=cap, **options) for cap in (None, 1.5))
    assert tiles.data_residual is None
    assert error(tiles.image, truth) < 1.25 * error(whole.image, truth)
    assert tiles.residual < 0.05
    assert error(tiles.visible, whole.visible) < 0.25


def test_fdk_in_tiles_is_fdk(little_memory, monkeypatch):
    monkeypatch.setattr("lti.core.memory._IDLE_BYTES", 1.492e9)
    monkeypatch.setattr("lti.pipeline.tiles.layout._DIRECT_DATA_HELD", 14)
    whole, tiles = (lti.reconstruct(scan_of(TILTED), "fbp", memory=cap) for cap in (None, 1.5))
    assert tiles.data_residual is None
    assert error(tiles.image, whole.image) < 0.02


def test_an_interrupted_run_repeats_no_tile(little_memory, path, tmp_path, lti_command, monkeypatch):
    run, calls = TileJob.run, []

    def interrupted_once(job, scan):
        calls.append(job.kept)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(job, scan)

    monkeypatch.setattr(TileJob, "run", interrupted_once)
    command = ["reconstruct", path, *TV, "--memory", 1.5, "--report", tmp_path / "r.html", "-o"]
    status, _, said = lti_command(*command, tmp_path / "a.npy")
    assert status == 130
    assert "GB of disk" in said
    assert (tmp_path / "a.npy.levels.partial" / "coarse.png").is_file()
    assert lti_command(*command, tmp_path / "a.npy").status == 0
    both = len(calls)
    lti_command(*command, tmp_path / "b.npy")
    assert both == len(calls) - both + 1
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))
    assert {each.name for each in tmp_path.iterdir()} == {"a.npy", "b.npy", "r.html"}


def test_tiles_outlive_a_worker_that_is_killed(little_memory, path, tmp_path, lti_command, monkeypatch):
    import psutil
    from distributed import LocalCluster

    from lti.pipeline.tiles.solution import StoredLevel

    command, store = ["reconstruct", path, *TV, "--memory", 1.5, "-o"], StoredLevel.store
    lti_command(*command, tmp_path / "here.npy")
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        victims = [cluster.workers[0].pid]

        def store_and_kill(level, *arguments):
            store(level, *arguments)
            if level.coarser is not None and victims:
                psutil.Process(victims.pop()).kill()

        monkeypatch.setattr(StoredLevel, "store", store_and_kill)
        assert lti_command(*command, tmp_path / "there.npy", "--scheduler", cluster.scheduler_address).status == 0
    assert not victims
    assert error(np.load(tmp_path / "there.npy"), np.load(tmp_path / "here.npy")) < 1e-4


def test_a_disk_that_is_too_small_is_refused(little_memory, path, tmp_path, refused, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _folder: usage._replace(free=1000))
    assert "GB of disk" in refused("reconstruct", path, *TV, "--memory", 1.5, "-o", tmp_path / "a.npy")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["--region=1:2", "--region=0:9,0:99,0:9", "--region=5:5,:,:", "--memory=0.5"])
def test_a_bad_region_or_cap_is_refused(path, tmp_path, refused, flag):
    assert flag[:8] in refused("reconstruct", path, *TV, flag, "-o", tmp_path / "a.npy")


def test_a_region_counts_within_the_chosen_slices(path, tmp_path, lti_command):
    for name, flags in {"a.npy": [], "b.npy": ["--slices", "4:16", "--region", "2:5,10:30,20:-8"]}.items():
        lti_command("reconstruct", path, "--method", "fbp", "--no-mend", *flags, "-o", tmp_path / name)
    assert error(np.load(tmp_path / "b.npy"), np.load(tmp_path / "a.npy")[6:9, 10:30, 20:64]) < 0.02


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_thick_slices_have_exact_projections(backend):
    grid = lti.Grid((20, 144, 144), 0.5, 1.0)
    truth = torch.from_numpy(draw_ellipsoids(SHAPES, lti.Grid((40, 144, 144), 0.5))).unflatten(0, (20, 2)).mean(1)
    for geometry in (TILTED.views([0, 7]), SWEEP.views([0, 5])):
        radon = lti.Radon(geometry, grid, backend)
        assert error(radon(truth), project_ellipsoids(SHAPES, geometry)) < 0.03
        rays = torch.rand(geometry.shape)
        assert float((radon(truth) * rays).sum()) == pytest.approx(float((truth * radon.adjoint(rays)).sum()), 1e-4)


def test_a_sweep_through_very_thick_slices_needs_no_virtual_detector():
    geometry = lti.VectorGeometry.tomosynthesis([-9, 0, 20], (76, 88), source_origin=150, source_detector=170)
    radon = lti.Radon(geometry, lti.Grid((3, 72, 72), 1, 12))
    assert set(radon._rays) == {1, 2}
    slab = torch.ones(radon.grid.shape)
    paths = 36 / np.abs(geometry.all_rays()[1][..., 2])
    assert error(radon(slab)[30:46, :, 36:52], paths[30:46, :, 36:52]) < 0.01


@pytest.mark.parametrize(("method", "options", "most"), [("fbp", {}, 0.1), ("tv", {"iterations": 30}, 0.15)])
def test_thick_slices_hold_the_mean_of_thin_ones(method, options, most):
    scan = scan_of(TILTED)
    thin, thick = (lti.reconstruct(scan, method, grid, **options) for grid in (GRID, lti.Grid((10, 72, 72), 1, 2)))
    assert error(thick.image, thin.image.unflatten(0, (10, 2)).mean(1)) < most
    assert thick.data_residual.square().mean().sqrt() / scan.sinogram.square().mean().sqrt() == pytest.approx(
        thick.residual, rel=0.15
    )


def test_a_sweep_gets_thick_slices_and_every_writer_their_length(tmp_path, lti_command):
    save_scan(replace(scan_of(SWEEP), grid=None, unit="mm"), path := tmp_path / "s.h5")
    facts = json.loads(lti_command("info", path, "--json", "--no-mend").out)
    assert (facts["grid_shape"], facts["slice_spacing"]) == ([6, 76, 88], pytest.approx(4 * facts["pixel_size"]))
    result = lti.reconstruct(lti.load(path, mend=False, slice_spacing=3.0), "fbp")
    for suffix in ("tif", "mrc", "zarr", "h5"):
        result.save(tmp_path / f"out.{suffix}")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff, mrcfile.open(tmp_path / "out.mrc") as mrc:
        assert (tiff.imagej_metadata["spacing"], float(mrc.voxel_size.z)) == (3, pytest.approx(3e7))
    level = zarr.open(tmp_path / "out.zarr").attrs["ome"]["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][0]["scale"][0] == 3
    assert lti.load_result(tmp_path / "out.h5").grid == lti.Grid((8, 76, 88), facts["pixel_size"], 3)


def test_a_large_archive_is_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("lti.io.npy._MOST_HELD_BYTES", 1000)
    values = np.asfortranarray(RNG.random((5, 30, 16), np.float32))
    np.savez_compressed(tmp_path / "s.npz", sinogram=values, angles=np.arange(30.0))
    np.testing.assert_array_equal(lti.load(tmp_path / "s.npz", mend=False, slices="1:3").sinogram, values[1:3])


@pytest.mark.parametrize(("method", "options"), [("cascade", {"fast": True}), ("tv", {"volume": True})])
def test_a_stack_that_is_too_large_to_link_is_linked_in_tiles(monkeypatch, method, options):
    level = lti.VectorGeometry.laminography(np.arange(-20, 100, 6), (32, 36), 2, tilt_deg=0)
    scan = lti.Scan(scan_of(level).sinogram, lti.ParallelBeam(level.angles_deg, 36, 2))
    monkeypatch.setattr("lti.pipeline.division._MOST_LINKED_VALUES", 1000)
    monkeypatch.setattr("lti.pipeline.tiles.layout._LEAST_SIDE", 8)
    result = lti.reconstruct(scan, method, region="12:20,:,:", **options)
    assert not any("flat sample" in note for note in result.notes)  # Most of its rows are empty.
    assert (result.data_residual, result.grid) == (None, lti.Grid((36, 36), 2))
    assert error(result.image, draw_ellipsoids(SHAPES, lti.Grid((32, 36, 36), 2))[12:20]) < 0.25


def test_a_uniform_plate_of_odd_thickness_has_no_seams(little_memory):
    geometry = lti.VectorGeometry.laminography(range(0, 360, 24), (44, 76), tilt_deg=35)
    scan = lti.Scan(np.full(geometry.shape, 13 / np.sin(np.deg2rad(35)), "f4"), geometry, lti.Grid((13, 72, 72)))
    result = lti.reconstruct(scan, "tv", thickness=13, memory=1.5, iterations=15)
    assert result.data_residual is None  # It ran in tiles.
    assert (result.image[:, 16:-16, 16:-16] - 1).abs().max() < 0.025


def test_a_region_of_a_thin_plate_is_solved_apart(undiagnosed, monkeypatch):
    monkeypatch.setattr("lti.pipeline.extent.find_slab", lambda *_, **__: None)
    geometry = lti.VectorGeometry.tomosynthesis(range(-24, 25, 6), (300, 300), source_origin=900, source_detector=912)
    scan = lti.Scan(torch.ones(geometry.shape), geometry, lti.Grid((8, 300, 300)))
    plan = make_plan(scan, "tv", None, None, {"thickness": 8, "region": ":,100:130,100:130"})
    assert sum(plan.tiling.work[-1]) < 8 * 300 * 300 / 4
