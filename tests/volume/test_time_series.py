import numpy as np
import pytest
import tifffile
import torch
import zarr
from torch.nn.functional import grid_sample

import lti
from lti.reference.warp import add_gradients, warped
from lti.volume import time_series

ANGLES = np.arange(0.0, 540, 5)


def sinograms(radii, angles=ANGLES, offset=0.0):
    """Two slices of a disc, with a denser one inside whose radius is given for each view."""
    bins, centres = np.arange(80) - 39.5 + offset, 9 * np.cos(np.deg2rad(angles - 40))[:, None]
    chords = np.sqrt((30**2 - bins**2).clip(0)) + np.sqrt((radii[:, None] ** 2 - (bins - centres) ** 2).clip(0))
    return 2 * chords + np.random.default_rng(0).normal(0, 0.3, (2, *chords.shape))


@pytest.fixture
def series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", sinograms(np.repeat([6.0, 10, 14], 36), offset=3))
    return "reconstruct", "s.npy", "--angles", "0:535", "--method", "fbp"


@pytest.mark.parametrize(("views", "growth"), [(72, 9), (108, 9), (108, 0)])
def test_repeated_views_that_disagree_are_warned_of(views, growth):
    values = sinograms(6 + np.linspace(0, growth, views), ANGLES[:views], offset=2)
    result = lti.reconstruct(lti.calibrate(lti.Scan(values, lti.ParallelBeam(ANGLES[:views], 80))), "fbp")
    assert ["--time-steps" in warning for warning in result.warnings] == [True] * bool(growth)


@pytest.mark.parametrize("name", ["v.npy", "v.tif", "v.zarr"])
def test_each_time_step_shows_its_own_state(name, series, lti_command, tmp_path):
    assert lti_command(*series, "--time-steps", 3, "--strict", "-o", name).status == 0
    if name == "v.zarr":
        group = zarr.open_group(name, mode="r")
        volumes = group["0"][...]
        assert group.attrs["ome"]["multiscales"][0]["axes"][0] == {"name": "t", "type": "time"}
        np.testing.assert_allclose(group["1"][...].mean((1, 2, 3)), volumes.mean((1, 2, 3)), rtol=1e-4)
    elif name == "v.tif":
        with tifffile.TiffFile(name) as file:
            volumes = file.asarray()
            assert file.series[0].axes == "TZYX"
    else:
        volumes = np.load(name)
    assert volumes.shape == (3, 2, 80, 80)
    np.testing.assert_allclose(np.sqrt((volumes > 1.5).sum((2, 3)).mean(1) / np.pi), [6, 10, 14], atol=0.4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.npy", name]


def test_an_interrupted_series_keeps_its_finished_steps(series, lti_command, monkeypatch):
    stream, written = time_series.stream, []

    def stopping_once(step, plan, path, *rest):
        written.append(path.stem)
        if written == ["0", "1", "2"]:
            raise KeyboardInterrupt
        return stream(step, plan, path, *rest)

    monkeypatch.setattr(time_series, "stream", stopping_once)
    assert [
        lti_command(*series, "--no-mend", "--center", 36.5, "--time-steps", 3, "-o", "v.npy").status for _ in range(2)
    ] == [130, 0]
    assert written == ["0", "1", "2", "1", "2"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("3 -o v.mrc", "time axis"), ("50 -o v.npy", "fewer than 3"), ("3 --arc 0:90 -o v.npy", "one of them")],
)
def test_impossible_series_are_refused(flags, cause, series, refused):
    assert cause in refused(*series, "--time-steps", *flags.split())


def rising_pores(geometry, shape):
    """The views of a ball whose pores rise, part and grow during the scan, and its image at any time from 0 to 1."""
    side, flat = shape[-1], np.array([1, 1, shape[0] > 1])
    pores = side * flat * np.array([[-0.18, -0.1, 0.05], [0.15, -0.12, -0.05], [0.02, 0.12, 0.0], [-0.15, 0.15, -0.1]])

    def balls(time):
        moved = pores * (0.85 + 0.3 * time) + side * (time - 0.5) * flat * np.array([0.2, 0.1, 0.1])
        return [(np.zeros(3), 0.46 * side, 1), *((place, side * (0.06 + 0.03 * time), -0.9) for place in moved)]

    def image(time, grid):
        x, y, *z = grid.coordinates()
        z = z[0] if z else 0
        return sum(v * ((x - c[0]) ** 2 + (y - c[1]) ** 2 + (z - c[2]) ** 2 < r**2) for c, r, v in balls(time))

    fine, count = lti.Grid(shape[shape[0] == 1 :]).refined(2), len(geometry.angles_deg)
    groups = np.arange(count).reshape(-1, 2)
    views = [lti.Radon(geometry.views(each), fine)(image((each.mean() + 0.5) / count, fine) * 1.0) for each in groups]
    blocks = [length for count in shape for length in (count, 2 if count > 1 else 1)]
    return np.concatenate(views, -2), lambda time: image(time, fine).reshape(blocks).mean((1, 3, 5))


@pytest.mark.parametrize("slices", [1, 24])
def test_steps_follow_a_steady_motion(slices, lti_command, tmp_path):
    side, angles = (64 if slices == 1 else 24), np.arange(0.0, 480, 4)
    cone = lti.ConeBeam(angles, (side, side), 2, source_origin=100, source_detector=200)
    views, truth = rising_pores(lti.ParallelBeam(angles, side) if slices == 1 else cone, (slices, side, side))
    np.save(tmp_path / "s.npy", views + np.random.default_rng(0).normal(0, 0.003 * views.max(), views.shape))
    flags = ["--angles", "0:476", "--no-mend", "--time-steps", 5, "--size", side, "-o", tmp_path / "v.npy"]
    flags += (
        []
        if slices == 1
        else ["--geometry", "cone", "--source-origin", 100, "--source-detector", 200, "--detector-spacing", 2]
    )
    errors = []
    for method in ("cascade", "auto"):
        assert lti_command("reconstruct", tmp_path / "s.npy", *flags, "--method", method).status == 0
        steps = np.load(tmp_path / "v.npy")
        errors.append(np.mean([np.linalg.norm(steps[k] - truth((k + 0.5) / 5)) for k in (1, 2, 3)]))
    assert errors[1] < (0.6 if slices == 1 else 0.95) * errors[0]


def test_a_warp_and_its_gradients_are_those_of_torch():
    generator = torch.Generator().manual_seed(0)
    image, outer = torch.rand(2, 5, 6, 7, generator=generator, dtype=torch.float64)
    shifts = 3 * torch.rand(3, 5, 6, 7, generator=generator, dtype=torch.float64) - 1.5
    tracked = [each.clone().requires_grad_() for each in (image, shifts)]
    places = torch.from_numpy(np.indices(image.shape)) - 0.7 * tracked[1]
    lattice = (2 * places.movedim(0, -1) / (torch.tensor(image.shape) - 1) - 1).flip(-1)
    expected = grid_sample(tracked[0][None, None], lattice[None], padding_mode="border", align_corners=True)[0, 0]
    expected.backward(outer)
    image.grad, shifts.grad = torch.zeros_like(image), torch.zeros_like(shifts)
    add_gradients(image, shifts, 0.7, outer)
    torch.testing.assert_close(warped(image, shifts, 0.7), expected.detach())
    torch.testing.assert_close([image.grad, shifts.grad], [each.grad for each in tracked])
