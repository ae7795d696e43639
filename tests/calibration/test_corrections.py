"""Each kind of fault that loading corrects, on analytic scans."""

import h5py
import numpy as np
import pytest
import tifffile
import torch

import lti
from tests.objects import ELLIPSES, analytic, error, fan, parallel

ANGLES = np.arange(-60.0, 61, 2)
POINTS = np.r_[ELLIPSES, [[1.5, 0.05, 0.05, -0.1, 0.2, 0], [1, 0.04, 0.1, 0.2, -0.15, 40]]]


def integrals(geometry=None, noise=0.005, size=48, table=ELLIPSES):
    values = analytic(geometry or parallel(ANGLES, size), size, noise, table=table)[1].sinogram.numpy()
    return values * (1.5 / values.max())


CLEAN = integrals()


@pytest.fixture
def loaded(tmp_path):
    def load(values, angles=ANGLES, flats=None, **keywords):
        if flats is None:
            np.save(path := tmp_path / "s.npy", values)
        else:
            with h5py.File(path := tmp_path / "s.h5", "w") as file:
                file["exchange/data"], file["exchange/data_white"] = values[:, None], flats[:, None]
        return lti.load(path, angles=angles, **keywords)

    return load


def says(lines, *words):
    return any(all(word in line for word in words) for line in lines)


def left_out(scan):
    return (scan.weights == 0).numpy().squeeze()


@pytest.mark.parametrize("noise", [0, 0.005, 0.03])
@pytest.mark.parametrize(
    "table",
    [ELLIPSES, [[1, 0.6, 0.6, 0, 0, 0], [-1, 0.56, 0.56, 0, 0, 0]], [*ELLIPSES, [40, 0.02, 0.02, 0.4, 0.1, 0]]],
    ids=["ellipses", "centred tube", "wire"],
)
def test_a_clean_scan_is_left_exactly_as_it_is(loaded, noise, table):
    values = integrals(noise=noise, table=np.array(table))
    scan = loaded(values)
    assert torch.equal(scan.sinogram, torch.from_numpy(values))
    assert (scan.weights, scan.geometry.detector_offset, scan.warnings) == (None, 0, ())


@pytest.mark.parametrize("fill", ["zero", "nan", "dark noise"])
def test_blank_views_become_missing_directions(loaded, fill):
    values, rng = CLEAN.copy(), np.random.default_rng(0)
    values[20:32] = {"zero": 0, "nan": np.nan, "dark noise": 9 - np.log(rng.poisson(2, (12, 69)).clip(0.5))}[fill]
    scan = loaded(values)
    assert np.flatnonzero(left_out(scan).any(1)).tolist() == list(range(20, 32))
    assert says(scan.notes, "12 views", "-20° to 2°", "--no-mend")
    assert lti.reconstruct(scan, "fbp").wedge.missing_deg == pytest.approx(86)


def test_zingers_dead_columns_and_nans_get_no_weight(loaded):
    values, bad = np.exp(-CLEAN), np.zeros(CLEAN.shape, bool)
    for place, value in {(0, 30): 3, (9, 5): 2, (9, 6): 4, (33, 41): 1.1, (40, 28): 0.01, (50, 20): np.nan}.items():
        values[place], bad[place] = value, True
    values[:, 25], values[:, 44:46], bad[:, [25, 44, 45]] = 0, 1.6, True
    scan = loaded(values, flats=np.ones((2, 69)))
    np.testing.assert_array_equal(left_out(scan), bad)
    assert error(scan.sinogram[0], CLEAN) < 0.02
    assert not scan.warnings
    with pytest.raises(lti.InputError, match="NaN"):
        loaded(values, flats=np.ones((2, 69)), mend=False)


def test_faults_outside_the_sampled_slices_are_corrected_alike(loaded):
    stack = np.repeat(CLEAN[None], 40, 0)
    stack[2, 7, 30] = -2
    assert np.argwhere(left_out(loaded(stack))).tolist() == [[2, 7, 30]]
    assert says(loaded(stack, slices="2").notes, "1 lone")


@pytest.mark.parametrize("is_logged", [False, True])
def test_rays_starved_by_metal_are_left_out_with_a_warning(loaded, is_logged):
    pin = analytic(parallel(ANGLES, 48), 48, table=np.array([[3, 0.12, 0.12, -0.3, 0.2, 0]]))[1].sinogram.numpy()
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-CLEAN - pin))
    scan = loaded(-np.log(counts.clip(0.5) / 5000)) if is_logged else loaded(counts, flats=np.full((2, 69), 5000))
    np.testing.assert_array_equal(left_out(scan), counts == 0)
    assert says(scan.warnings, "starved")


def test_photon_weights_lower_the_error_of_a_dense_object(loaded):
    truth, scan = analytic(parallel(ANGLES, 48), 48)
    scale = 4 / float(scan.sinogram.max())
    counts = np.random.default_rng(0).poisson(1500 * np.exp(-scale * scan.sinogram.numpy()))
    scans = [loaded(counts, flats=np.full((2, 69), 1500), size=48, pixel_size=1, mend=mend) for mend in (True, False)]
    weighted, plain = (error(lti.reconstruct(s, "tv", iterations=100).image[0], truth * scale) for s in scans)
    assert weighted < 0.97 * plain


@pytest.mark.parametrize("level", [0.04, -0.2, 30, np.linspace(0, 0.2, 61)[:, None], np.sin(ANGLES**2)[:, None] / 9])
def test_the_air_level_is_subtracted(loaded, level):
    scan = loaded(CLEAN + level)
    assert error(scan.sinogram, CLEAN) < 0.005
    assert says(scan.notes, "air", "--background")
    assert error(loaded(CLEAN + level, mend=False).sinogram, CLEAN + level) < 1e-6


@pytest.mark.parametrize("table", [ELLIPSES, [[1, 0.9, 0.9, 0, 0, 0]]], ids=["ellipses", "centred disc"])
def test_with_no_air_in_view_integrals_stay_and_transmission_is_logged(loaded, table):
    angles = np.arange(0, 180, 3)
    values = 0.6 * integrals(lti.ParallelBeam(angles, 40), size=96, table=np.array(table))
    assert error(loaded(values, angles).sinogram, values) == 0
    assert error(loaded(np.exp(-values), angles).sinogram, values) < 1e-6


COUNTS = 50000 * np.exp(-integrals(noise=0.0005, size=256, table=np.array([[1, 0.7, 0.25, 0.1, 0, 20]])))


@pytest.mark.parametrize(
    "stored",
    [
        COUNTS.astype(np.uint16).view(np.int16),
        (COUNTS - 32768).astype(np.int16),
        (1.5 * COUNTS).astype(np.int64).astype(np.uint16),
        (2.2 * COUNTS).astype(np.int64).astype(np.uint16),
        COUNTS - 70000,
        COUNTS + 40000,
    ],
    ids=["lost sign", "lowered", "overflow", "past a period", "below zero", "pedestal"],
)
def test_counts_however_stored(loaded, stored):
    assert error(loaded(stored).sinogram, np.log(50000 / COUNTS)) < 0.05


def test_negative_noise_that_wrapped_in_unsigned_integrals(loaded):
    values = np.round(CLEAN * 20000)
    assert error(loaded(values.astype(np.int64).astype(np.uint16)).sinogram, values) == 0


def test_a_collimators_border_is_no_air(tmp_path):
    counts = np.round(230 * np.exp(-CLEAN)).astype(np.uint8)
    counts[:, :4] = counts[:, -3:] = 0
    tifffile.imwrite(tmp_path / "s.tif", counts)
    assert error(lti.load(tmp_path / "s.tif", angles=ANGLES).sinogram, CLEAN) < 0.02


@pytest.mark.parametrize("beam", [parallel, fan])
def test_the_centre_comes_from_the_whole_scan(loaded, beam):
    angles = np.arange(0, 150, 2)
    geometry = beam(angles, 48, detector_offset=-4.4)
    lengths = {name: value for name, value in geometry.parameters().items() if name.startswith("source")}
    lengths["detector_spacing"] = geometry.detector_spacing
    whole, part = (loaded(integrals(geometry), angles, arc=arc, **lengths).geometry for arc in (None, "0:20"))
    assert whole.detector_offset == part.detector_offset == pytest.approx(-4.4, abs=0.25)


def test_center_is_a_bin_before_binning(loaded):
    assert loaded(CLEAN[:, :68], center=30.5, detector_spacing=0.5, bin=2).geometry.detector_offset == 1.5
    with pytest.raises(lti.InputError, match="give one"):
        loaded(CLEAN, center=30, detector_offset=1)


@pytest.mark.parametrize(("arc", "within"), [(180, 0.25), (150, 1.0)], ids=["opposite views", "coarse fit"])
def test_the_centre_of_an_object_that_leaves_the_detector(loaded, arc, within):
    angles = np.arange(0, arc, 2)
    values = integrals(lti.ParallelBeam(angles, 48, 1, 4.3), 0.003, 80, POINTS)
    assert loaded(values, angles).geometry.detector_offset == pytest.approx(4.3, abs=within)


@pytest.mark.parametrize("offset", [14.3, -12])
@pytest.mark.parametrize("source", [{}, {"source_origin": 150, "source_detector": 150}], ids=["parallel", "fan"])
def test_a_half_acquisition_gets_its_centre_its_field_and_its_weights(loaded, offset, source):
    angles = np.arange(0, 360, 2)
    truth, scan = analytic((lti.FanBeam if source else lti.ParallelBeam)(angles, 40, 1, offset, **source), 64, 0.002)
    scan = loaded(scan.sinogram.numpy(), angles, **source)
    assert scan.geometry.detector_offset == pytest.approx(offset, abs=0.15)
    assert scan.grid.shape[0] >= 40 + 2 * abs(offset)
    assert error(lti.reconstruct(scan, "fbp", lti.Grid((64, 64))).image, truth) < 0.1


@pytest.mark.parametrize("angles", [ANGLES + 7200, np.arange(40) * 111.246], ids=["many turns", "golden"])
def test_radians_without_a_name(loaded, angles):
    values = integrals(parallel(angles, 48))
    np.testing.assert_allclose(loaded(values, np.deg2rad(angles)).geometry.angles_deg, angles)


def test_a_narrow_arc_in_degrees_stays_in_degrees(loaded):
    angles = np.linspace(100, 110, 21)
    np.testing.assert_array_equal(loaded(integrals(parallel(angles, 48)), angles).geometry.angles_deg, angles)


def test_the_uncertainty_of_the_tooth_on_a_short_arc_covers_its_error(data):
    from lti.calibration.pose.moments import offset_from_moments

    scan = lti.load(data / "tooth/tooth.h5")
    for first in (0, 60, 119):
        part = scan.within(first, first + 60)
        found = offset_from_moments(part.sinogram.mean(0).double().numpy(), part.geometry)
        assert abs(found.value - scan.geometry.detector_offset) < found.uncertainty < 3
