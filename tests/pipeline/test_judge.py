"""No wrong picture without a warning, and no warning without a fault."""

import json

import numpy as np
import pytest

import lti
from lti.calibration.diagnosis import diagnose
from scripts.benchmarks.calibration import verdict
from scripts.benchmarks.simulators.flaws import FLAWS, Acquisition
from tests.objects import analytic, error, fan, parallel

ANGLES = np.arange(-60.0, 61, 3)
SCAN = analytic(parallel(ANGLES, 40), 40, 0.003)[1]
VALUES = SCAN.sinogram.numpy()
DOSE_ORDER = np.argsort(np.abs(ANGLES - 0.1))
JUMPS = np.random.default_rng(0).integers(-3, 4, len(ANGLES))


def drawn_flaws(seed):
    """Each flaw in turn, half of the time with a second one."""
    second = np.random.default_rng(seed).choice(list(FLAWS), seed % 2)
    return seed, list(dict.fromkeys([list(FLAWS)[seed], *map(str, second)]))


@pytest.mark.parametrize(
    ("seed", "flaws"), [*map(drawn_flaws, range(len(FLAWS))), (31, ["metal"]), (727, ["out of order", "off centre"])]
)
def test_a_flawed_scan_is_corrected_or_refused_or_gets_a_true_warning(tmp_path, seed, flaws):
    assert verdict(Acquisition.drawn(seed, (40,)), flaws, tmp_path) not in ("silently wrong", "wrong cause")


@pytest.mark.parametrize(
    ("seed", "flaws"),
    [(30019, ["metal", "off centre"]), (30023, ["lost sign", "blocked views"]), (30050, ["off centre", "reversed"])],
    ids=["starved rays are no change", "noise is no contrast", "an object near the end is no shadow"],
)
def test_one_flaw_does_not_pass_for_another(tmp_path, seed, flaws):
    assert verdict(Acquisition.drawn(seed), flaws, tmp_path) == "with a warning"


@pytest.mark.parametrize("seed", [30117, 30140])
def test_an_axis_that_is_roughly_confirmed_gets_no_warning(tmp_path, seed):
    assert Acquisition.drawn(seed).outcome(tmp_path)[1].warnings == ()


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_scan_gets_no_warning(tmp_path, seed):
    assert Acquisition.drawn(seed, (40,)).outcome(tmp_path)[1].warnings == ()


@pytest.mark.parametrize(
    ("values", "angles", "advice"),
    [
        (VALUES[DOSE_ORDER], ANGLES, "do not follow their angles"),
        (VALUES, np.deg2rad(ANGLES) + 0.3, "--angle-unit"),
        (VALUES, 3 * ANGLES, "--angles"),
        (np.stack([np.roll(view, jump) for view, jump in zip(VALUES, JUMPS, strict=True)]), ANGLES, "--align"),
        (np.roll(VALUES, 2, 1), ANGLES, "--center"),
        (VALUES + np.linspace(0, 9, 41)[:, None], ANGLES, "--background"),
        (np.exp(-VALUES / 12), ANGLES, "--values counts"),
    ],
    ids=["order", "radians", "range", "jumps", "centre", "background", "counts"],
)
def test_the_cause_is_named(values, angles, advice):
    (warning,) = diagnose(lti.Scan(values, parallel(angles, 40)))
    assert advice in warning


def test_the_other_sense_of_rotation_is_noticed_in_a_fan():
    scan = analytic(fan(ANGLES, 40), 40, 0.003)[1]
    assert diagnose(scan) == []
    assert "opposite sense" in diagnose(lti.Scan(scan.sinogram, fan(-ANGLES, 40)))[0]


def test_a_residual_is_the_methods_fault_where_the_scan_is_sound(monkeypatch):
    assert lti.reconstruct(SCAN, "fbp").warnings == ()
    too_small = np.hypot(*SCAN.grid.coordinates()) < 8
    assert "widened by" in " ".join(lti.reconstruct(SCAN, "tv", support=too_small, iterations=30).notes)
    monkeypatch.setattr("lti.pipeline.support._MOST_MOVES", 1)
    assert "--support" in lti.reconstruct(SCAN, "tv", support=too_small, iterations=30).warnings[0]


def test_signed_data_give_a_signed_image():
    table = np.array([[1, 0.3, 0.2, 0.3, 0.2, 20], [-0.6, 0.2, 0.3, -0.3, -0.2, 0]])
    truth, scan = analytic(parallel(np.arange(0, 180, 4), 40), 40, 0.003, table=table)
    result = lti.reconstruct(scan, "tv", iterations=100)
    assert error(result.image, truth) < 0.4 * error(truth.clamp_min(0), truth)
    assert result.warnings == ()


def test_the_commands_show_the_warning_and_strict_exits_3(tmp_path, lti_command):
    np.savez(path := tmp_path / "s.npz", sinogram=VALUES[DOSE_ORDER], angles=ANGLES)
    status, _, err = lti_command("reconstruct", path, "--method", "fbp", "--strict", "-o", tmp_path / "x.npy")
    assert status == 3
    assert "warning: the views do not follow" in err
    assert "do not follow" in json.loads(lti_command("info", path, "--json").out)["warnings"][-1]


def test_real_scans_get_no_warning(data):
    disc = lti.load(data / "htc2022/htc2022_tb_full.mat")
    for scan in (lti.load(data / "tooth/tooth.h5"), disc, disc.within(100, 130)):
        assert [*scan.warnings, *diagnose(scan)] == []
