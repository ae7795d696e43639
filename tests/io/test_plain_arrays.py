import numpy as np
import pytest
import torch

import lti
from lti.io.vectors import read_vectors
from scripts.benchmarks.simulators.scanner_faults import Scanner

SWEEP = lti.VectorGeometry.tomosynthesis(
    np.linspace(-20, 20, 9), (12, 16), source_origin=200, source_detector=220, path="line"
)
ASTRA_NAMES = [part + axis for part in ("src", "d", "u", "v") for axis in "XYZ"]


@pytest.mark.parametrize(("kind", "seed"), [("cone", 7), ("laminography", 8), ("tilt series", 9)])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_the_data_tell_sinograms_from_projections(kind, seed, order, tmp_path):
    scanner = Scanner.drawn(seed, kind)
    geometry, values = scanner.geometry, scanner._measured(scanner.geometry)[1]
    values += np.random.default_rng(0).normal(0, 0.01, values.shape)
    np.save(tmp_path / "a.npy", values.transpose(order))
    flags = {"axis_tilt": np.rad2deg(np.arcsin(geometry.central_rays[0, 2]))} if kind == "laminography" else {}
    if kind == "cone":
        flags = {name: getattr(geometry, name) for name in ("source_origin", "source_detector", "detector_spacing")}
        flags["geometry"] = "cone"
    angles = f"{geometry.angles_deg[0]}:{geometry.angles_deg[-1]}"
    scan = lti.load(tmp_path / "a.npy", angles=angles, values="integrals", mend=False, **flags)
    np.testing.assert_allclose(scan.sinogram, values, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_counts_of_an_object_that_is_alike_in_every_slice_keep_their_views(seed, order, tmp_path):
    rng, angles, bins = np.random.default_rng(seed), np.deg2rad(np.linspace(-60, 60, 41))[:, None], np.arange(64) - 31.5
    rods = zip(*rng.uniform(-12, 12, (2, 4)), rng.uniform(5, 10, 4), strict=True)
    paths = sum(np.sqrt((r**2 - (bins - x * np.cos(angles) - y * np.sin(angles)) ** 2).clip(0)) for x, y, r in rods)
    counts = rng.poisson(np.broadcast_to(2e4 * np.exp(-2 * paths / paths.max()), (8, 41, 64)))
    np.save(tmp_path / "a.npy", counts.transpose(order).astype(np.uint16))
    assert lti.load(tmp_path / "a.npy", angles="-60:60").sinogram.shape == (8, 41, 64)


@pytest.mark.parametrize("name", ["v.txt", "v.geom", "v.csv"])
def test_vectors_keep_an_evenly_stepped_first_column(name, tmp_path):
    vectors = SWEEP.vectors.copy()
    vectors[:, 0] = np.arange(9)
    np.savetxt(tmp_path / name, vectors, delimiter="," if name == "v.csv" else " ")
    np.testing.assert_allclose(read_vectors(tmp_path / name), vectors)


@pytest.mark.parametrize(
    "names",
    [ASTRA_NAMES, [f"{part}_{axis} (mm)" for part in ("source", "detector", "col_step", "row_step") for axis in "xyz"]],
)
def test_named_vectors_come_in_any_order_among_other_columns(names, tmp_path):
    order = np.random.default_rng(0).permutation(14)
    table, names = np.c_[SWEEP.vectors, np.arange(9), np.full(9, 40)], np.array([*names, "view", "kV"])
    np.savetxt(tmp_path / "v.csv", table[:, order], delimiter=",", header=",".join(names[order]), comments="")
    np.testing.assert_allclose(read_vectors(tmp_path / "v.csv"), SWEEP.vectors)


@pytest.mark.parametrize(("units", "label"), [("\n" + "mm," * 11 + "mm", ""), ("", ",checked")])
def test_named_vectors_may_have_units_or_words_beside_them(units, label, tmp_path):
    rows = [",".join(map(str, row[::-1])) + label for row in SWEEP.vectors]
    (tmp_path / "v.csv").write_text("\n".join([",".join(ASTRA_NAMES[::-1]) + ",state" * bool(label) + units, *rows]))
    np.testing.assert_allclose(read_vectors(tmp_path / "v.csv"), SWEEP.vectors)


def test_names_that_contradict_the_order_and_lack_a_column_are_refused(tmp_path):
    names = [*ASTRA_NAMES[3:6], *ASTRA_NAMES[:3], *"abcdef"]
    np.savetxt(tmp_path / "v.csv", SWEEP.vectors, delimiter=",", header=",".join(names), comments="")
    with pytest.raises(lti.InputError, match="column step's x"):
        read_vectors(tmp_path / "v.csv")


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_an_empty_last_column_is_said(mark, tmp_path):
    rows = np.random.default_rng(0).random((8, 6))
    (tmp_path / "s.csv").write_text("".join(mark.join(map(str, row)) + mark + "\n" for row in rows))
    assert any("last column holds no" in note for note in lti.load(tmp_path / "s.csv", angles="0:70", mend=False).notes)


def travelling(angles_deg, heights):
    vectors = lti.ConeBeam(angles_deg, (12, 28), 2, source_origin=120, source_detector=240).vectors.copy()
    vectors[:, [2, 5]] += heights[:, None]
    return lti.VectorGeometry(vectors, (12, 28))


HELIX = travelling(np.arange(0, 1440, 10), np.linspace(-16, 16, 144))
CIRCLES = travelling(np.arange(0, 1080, 10), np.repeat([-9, 0, 9], 36))


@pytest.mark.parametrize(("geometry", "slices"), [(HELIX, 44), (CIRCLES, 30)], ids=["helix", "circles"])
def test_a_travelling_scanner_gets_all_its_slices_and_fdk_their_true_values(geometry, slices):
    points, directions = geometry.all_rays()
    level = np.hypot(directions[..., 0], directions[..., 1])
    distances = (points[..., 0] * directions[..., 1] - points[..., 1] * directions[..., 0]) / level
    scan = lti.Scan(2 * np.sqrt((81 - distances**2).clip(0)) / level, geometry)  # A rod about the axis.
    volume = lti.reconstruct(scan, "fbp").image
    assert volume.shape == (slices, 28, 28)
    torch.testing.assert_close(volume[7:-7, 10:18, 10:18].mean((1, 2)), volume.new_ones(slices - 14), atol=0.05, rtol=0)


def test_an_arc_keeps_its_views_of_every_circle():
    assert lti.Scan(np.zeros(CIRCLES.shape), CIRCLES).within(0, 90).sinogram.shape[1] == 30


def loaded(geometry, origin, folder, **flags):
    np.save(folder / "a.npy", np.random.default_rng(0).random(geometry.shape))
    vectors = geometry.vectors - np.r_[origin, origin, np.zeros(6)]
    return lti.load(folder / "a.npy", vectors=vectors, axes="slice,angle,detector", mend=False, **flags)


@pytest.mark.parametrize(("geometry", "origin"), [(HELIX, (0, 0, -16)), (SWEEP, (-8, 6, 0))], ids=["helix", "sweep"])
def test_the_default_volume_lies_where_the_rays_meet(geometry, origin, tmp_path):
    scan = loaded(geometry, origin, tmp_path)
    np.testing.assert_allclose(scan.geometry.vectors, geometry.vectors, atol=0.1)
    assert not scan.warnings


@pytest.mark.parametrize(("origin", "warned"), [((0, 0, -20), 1), ((-8, 6, 0), 1), ((0, 0, 0), 0), ((1, 1, -5), 0)])
def test_a_chosen_volume_stays_and_is_warned_of_if_it_misses(origin, warned, tmp_path):
    scan = loaded(SWEEP, origin, tmp_path, size="8x12x16", pixel_size=1)
    np.testing.assert_allclose(scan.geometry.vectors[0, :3], SWEEP.vectors[0, :3] - origin)
    assert sum("outside the volume" in warning for warning in scan.warnings) == warned
