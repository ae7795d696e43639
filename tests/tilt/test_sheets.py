"""Samples that no view sees past: the field that is found for them, and their values without an open beam."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import lti
from lti.calibration.readings.slab import slab_values
from lti.calibration.wording import sentences
from lti.operators.gradient import Gradient
from lti.pipeline.reconstruct import make_plan
from lti.region.bounds import around_slab
from lti.region.faces import find_slab
from lti.region.growth import fills_every_view
from lti.region.region import Region
from lti.region.slab import Slab
from scripts.benchmarks.simulators.tilt_series import Particles, cut_sheet, scan_sheet

ANGLES = np.arange(-60, 61, 3.0)
GEOMETRY, GRID = lti.ParallelBeam(ANGLES, 64), lti.Grid((64, 64))
ROCK = 0.3 + (gaussian_filter(np.random.default_rng(0).normal(size=(4, 64, 256)), (0, 2, 2)) > 0)
BALLS = Particles.random(0, 64, 20, 30).views(ANGLES, (48, 64))[:, ::3].swapaxes(0, 1)
GAINS = np.exp(np.random.default_rng(1).normal(0, 0.08, (41, 1)))


def rock_scan(tilt=0.0, depth=0.0):
    clean = scan_sheet(ROCK, 4, GEOMETRY, 20, tilt, depth)
    return np.random.default_rng(0).normal(clean, 0.005 * clean.max()).astype("f4")


def counts(gains=1.0, dose=3000):
    return np.random.default_rng(2).poisson(dose * gains * np.exp(-BALLS)).astype("f4")


def planned(scan, grid=GRID, thickness=None):
    return make_plan(scan, "tv", grid, None, {"thickness": thickness})


def slab_region(thickness, depth=0, tilt=0, margin=0):
    return around_slab(Region.of(GEOMETRY, GRID), GEOMETRY, Slab.facing(GEOMETRY, tilt, thickness, depth, margin))


def centred(values):
    return values - values.mean((0, 2), keepdims=True)


@pytest.mark.parametrize(("tilt", "depth", "prepare"), [(0, 0, np.asarray), (10, 4, np.asarray), (-8, -3, centred)])
def test_thickness_depth_and_tilt_are_found(tilt, depth, prepare):
    sinograms = prepare(rock_scan(tilt, depth))
    assert fills_every_view(sinograms, ANGLES)
    sheet = find_slab(lti.Scan(sinograms, GEOMETRY), 0.0)
    assert sheet.thickness == pytest.approx(20, rel=0.15)
    assert (sheet.depth, sheet.tilt_deg) == pytest.approx((depth, tilt), abs=1.5)


def test_a_tilted_sheet_is_reconstructed_on_the_default_grid():
    result = lti.reconstruct(lti.Scan(rock_scan(10, 2), GEOMETRY), "tv", iterations=80)
    inside = cut_sheet(ROCK * 0 + 1, 4, GRID, 20, 10, 2) > 0.99
    assert result.image.shape == (4, 64, 64)
    assert np.corrcoef(result.image.numpy()[inside], cut_sheet(ROCK, 4, GRID, 20, 10, 2)[inside])[0, 1] > 0.9
    assert not result.image[:, :8].any()


@pytest.mark.parametrize("sheet", [(20,), (9, -7, 12), (14, 3, -5, 2)])
def test_the_region_holds_all_that_the_rays_cross(sheet):
    region = slab_region(*sheet)
    wide = region.spanning(1, -100, 100).spanning(2, -200, 200)
    fills = [torch.ones(each.grid.shape) if each.support() is None else 1.0 * each.support() for each in (region, wide)]
    shadows = [lti.Radon(GEOMETRY, lti.Grid(fill.shape))(fill) for fill in fills]
    np.testing.assert_allclose(*shadows, atol=1.0)


def test_the_users_thickness_and_rows_are_respected():
    scan = lti.Scan(rock_scan()[:2], GEOMETRY)
    assert planned(scan, thickness="24").region.grid.shape[0] == 24
    assert planned(scan, lti.Grid((21, 64))).region.grid.shape[0] == 21
    assert "cuts it off" in planned(scan, thickness=10).warnings[0]


@pytest.mark.parametrize("thickness", ["thin", 0, -3, float("nan"), [4]])
def test_a_bad_thickness_is_refused(thickness):
    with pytest.raises(lti.InputError, match="--thickness"):
        planned(lti.Scan(BALLS, GEOMETRY), thickness=thickness)


@pytest.mark.parametrize("radius", [12, 30, 45, 80])
@pytest.mark.parametrize("prepare", [np.asarray, centred, lambda p: 900 * GAINS * np.exp(-p / 100)])
def test_a_cylinder_is_no_sheet(radius, prepare):
    chords = 2 * np.sqrt(np.clip(radius**2 - GEOMETRY.bin_positions**2, 0, None))
    values = prepare(np.random.default_rng(0).normal(chords, 0.3, (4, 41, 64)))
    assert not fills_every_view(values, ANGLES)
    assert slab_values(values, ANGLES, None, is_tilt_series=True) is None


def test_steps_across_a_supports_edge_are_free():
    inside = replace(Region.of(GEOMETRY, GRID), slab=slab_region(9, 2, 12).slab).support().double()
    assert not Gradient(GRID.shape, inside)(3 * inside).any()
    assert lti.dot_test(Gradient(GRID.shape, inside)) < 1e-12


@pytest.mark.parametrize(
    ("values", "tolerance"), [(counts(), 0.05), (counts(GAINS), 0.12), (counts(GAINS) / 7000, 0.12), (BALLS - 9, 0.1)]
)
def test_the_growth_of_the_path_gives_the_open_beam(values, tolerance):
    integrals = slab_values(values, ANGLES, None, is_tilt_series=True).integrals(values)
    assert np.abs((integrals - BALLS).mean((0, 2))).max() < tolerance
    assert np.diff((integrals - BALLS).mean((0, 2))).std() < 0.01


@pytest.mark.parametrize(
    "values",
    [
        centred(counts()),
        centred(counts()) / counts().std((0, 2), keepdims=True),
        100 * counts() / counts().mean((0, 2), keepdims=True),
        centred(BALLS),
    ],
    ids=["mean removed", "standardised", "same mean", "dense is bright"],
)
def test_levelled_views_give_relative_values_of_the_right_sign(values):
    reading = slab_values(values, ANGLES, None, is_tilt_series=True)
    assert "only relative" in sentences(reading.findings)[0][0]
    assert np.corrcoef(centred(reading.integrals(values)).ravel(), centred(BALLS).ravel())[0, 1] > 0.93


def test_an_mrc_sheet_keeps_its_matrix_and_loses_its_dark_view(tmp_path):
    mrcfile.write(tmp_path / "s.mrc", counts(np.where(ANGLES == 51, 0.1, 1)[:, None]).swapaxes(0, 1))
    scan = lti.load(tmp_path / "s.mrc", angles=ANGLES, align=False)
    is_used = (scan.weights > 0).any(2).any(0).numpy()
    assert ANGLES[~is_used].tolist() == [51]
    assert np.abs(scan.sinogram.numpy() - BALLS)[:, is_used].mean() < 0.05
