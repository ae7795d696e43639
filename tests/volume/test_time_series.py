import numpy as np
import pytest
import tifffile
import zarr

import lti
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
