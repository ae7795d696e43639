import re
from dataclasses import replace
from functools import cache

import h5py
import mrcfile
import numpy as np
import pytest
from scipy import fft

import lti
from lti.calibration.contrast import filtered
from lti.calibration.contrast.ctf import Transfer, hand_evidence
from lti.calibration.contrast.phase import fringe_length
from lti.calibration.contrast.thon_rings import has_thon_rings
from lti.io.defocus import read_defocus
from scripts.benchmarks.simulators.contrast import Balls, cryo_series
from scripts.benchmarks.simulators.tilt_series import Particles

TURN, TILTS = np.arange(0.0, 120, 10), np.arange(-60.0, 61, 10)


@cache
def fringed(length, delta_beta=30, peak=0.3):
    passed = Balls.random(1, (6, 64), peak).transmission(TURN, length, delta_beta)
    return -np.log(np.random.default_rng(0).poisson(3e4 * passed) / 3e4).astype(np.float32)


def scan_of(views):
    return lti.Scan(views.swapaxes(0, 1), lti.ParallelBeam(TURN, views.shape[-1], 0.002))


@pytest.mark.parametrize(("length", "delta_beta", "peak"), [(2, 30, 0.3), (4, 200, 0.05), (0.01, 30, 0.3)])
def test_the_length_of_fresnel_fringes_is_found(length, delta_beta, peak):
    assert fringe_length(fringed(length, delta_beta, peak), 1) == pytest.approx(length, rel=0.12, abs=0.02)


@pytest.mark.parametrize("phase", ["auto", 0.004])
def test_the_filter_gives_the_views_without_fringes_in_memory_and_on_disk(phase, monkeypatch):
    scan, clean = scan_of(fringed(2)), scan_of(fringed(0.01)).sinogram
    found = lti.calibrate(scan, phase=phase, values="integrals", mend=False).sinogram
    assert (found - clean).norm() < 0.35 * (scan.sinogram - clean).norm()
    monkeypatch.setattr(filtered, "VALUES_AT_ONCE", 2000)
    assert lti.calibrate(scan, phase=phase, values="integrals", mend=False).sinogram.equal(found)


@pytest.mark.parametrize(("length", "flags", "warned"), [(2, {}, True), (2, {"phase": 0}, False), (0.01, {}, False)])
def test_fringes_are_warned_of(length, flags, warned):
    assert any("--phase" in text for text in lti.calibrate(scan_of(fringed(length)), **flags).warnings) == warned


def test_an_uneven_beam_is_no_fringe():
    beam = 0.03 * np.sin(np.linspace(0, np.pi, 64)) ** 0.5
    assert not fringe_length((fringed(0.01) - beam).astype(np.float32), 1)


def test_without_air_the_length_comes_from_the_energy_and_the_distance(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = np.exp(-fringed(2)[..., 22:42]), TURN
        file["exchange/data_white"] = np.ones((1, 6, 20))
    with pytest.raises(lti.InputError, match="needs air"):
        lti.load(path, phase="auto", mend=False)
    with h5py.File(path, "a") as file:
        for name, value, unit in (
            ("detector/actual_pixel_size_x", 5, "um"),
            ("monochromator/energy", 20_000, "eV"),
            ("detector_motor_stack/setup/z", 10, "cm"),
        ):
            file.create_dataset(f"measurement/instrument/{name}", data=value).attrs["units"] = unit
    scan = lti.load(path, phase="auto", mend=False)
    # Water at 20 keV has δ = 5.76e-7 and μ = 0.081 per mm, which gives 0.0267 mm.
    assert float(re.search(r"--phase ([\d.]+),", " ".join(scan.notes))[1]) == pytest.approx(0.0267, rel=0.05)
    assert "water" in scan.warnings[0]


@cache
def lamella():
    particles = Particles.random(0, 96, 20, per_frame=240)
    particles = replace(particles, balls=particles.balls * (1, 1, 0.5, 0.3, 2))
    return particles.views(TILTS, (48, 96)), cryo_series(particles, TILTS, (48, 96), 5.0, 2.5, 100.0)


def test_the_ctf_is_warned_of_and_corrected(tmp_path):
    truth, counts = lamella()
    mrcfile.write(path := tmp_path / "ts.ali", counts, voxel_size=5)
    plain, corrected = (lti.load(path, angles=TILTS, **flags) for flags in ({}, {"defocus": 2.5, "dose": 100 / 13}))
    before, after = (
        np.mean([np.corrcoef(scan.sinogram[:, k].ravel(), truth[k].ravel())[0, 1] for k in range(len(TILTS))])
        for scan in (plain, corrected)
    )
    assert before < 0.45 < 0.65 < after
    assert [any("Thon" in text for text in scan.warnings) for scan in (plain, corrected)] == [True, False]


@pytest.mark.parametrize("electrons", [50, 1e5])
@pytest.mark.parametrize("radius", [3, 5])
def test_particles_of_one_size_give_no_thon_rings(electrons, radius):
    particles = Particles.random(0, 64, 20)
    views = replace(particles, balls=particles.balls * (1, 1, 1, 0, 1) + (0, 0, 0, radius, 0)).views(TILTS, (64, 64))
    assert not has_thon_rings(np.random.default_rng(0).poisson(electrons * np.exp(-views)).astype(np.float32))


@pytest.mark.parametrize("hand", [1, -1])
def test_the_thon_rings_tell_which_side_is_further_from_focus(hand):
    rng, slopes, squares = (
        np.random.default_rng(0),
        np.tan(np.deg2rad(TILTS)),
        np.add.outer(fft.fftfreq(32, 5) ** 2, fft.fftfreq(512, 5) ** 2),
    )

    def view(number):
        defoci = 2e4 + hand * slopes[number] * 5 * np.array([-256, 256])[:, None, None]
        halves = fft.ifft2(fft.fft2(rng.normal(size=(2, 32, 512))) * np.sin(np.pi * 0.019687 * defoci * squares)).real
        return np.hstack(halves) + rng.normal(size=(32, 1024))

    transfer = Transfer(5.0, 300, 0 * TILTS, 2e4 + 0 * TILTS, slopes, 0 * TILTS, 0)
    assert transfer.wavelength == pytest.approx(0.019687, rel=1e-4)
    assert hand * hand_evidence(transfer, view, np.arange(len(TILTS))) > 4


DEFOCUS_FILES = {
    "imod 2": "1 1 -30 -30 2000 2\n2 2 0 0 3000\n3 3 30 30 4000\n",
    "imod ranges": "1 1 -31 -20 2000\n2 2 -19 10 3000\n3 3 11 31 4000\n",
    "imod 3": "5 0 0. 0. 0 3\n1 1 -30 -30 2100 1900 12 90\n2 2 0 0 3100 2900 12 90\n3 3 30 30 4100 3900 12 90\n",
    "aretomo": "# Columns: #1 micrograph number\n"
    + "".join(f"{k} {k + 1}1000 {k}9000 3 0 .1 8 1\n" for k in (1, 2, 3)),
    "ctffind": "# Output from CTFFind version 4.1.14\n# acceleration voltage: 200.0 keV ; amplitude contrast: 0.10\n"
    + "".join(f"{n}.0 {k + 1}1000 {k}9000 3 0 .1 8\n" for n, k in enumerate((2, 3, 1), 1)),
}


@pytest.mark.parametrize("name", DEFOCUS_FILES)
def test_a_defocus_file_is_matched_to_a_stack_in_the_order_of_its_dose(name, tmp_path):
    (tmp_path / "f.txt").write_text(DEFOCUS_FILES[name])
    found = read_defocus(tmp_path / "f.txt", np.array([0.0, 30, -30]))
    np.testing.assert_allclose(found.angstroms, [3e4, 4e4, 2e4])
    np.testing.assert_allclose(found.phase_shifts, np.pi / 2 * (name == "imod 3"))
    assert found.stated("voltage", 0) == (200 if name == "ctffind" else 0)


@pytest.mark.parametrize(
    "text", ["", "1 2 3\n", DEFOCUS_FILES["aretomo"], "1 1 -5 -5 -2000\n", DEFOCUS_FILES["imod 2"]]
)
def test_a_defocus_file_that_does_not_fit_is_refused(text, tmp_path):
    (tmp_path / "f.txt").write_text(text or "\n")
    with pytest.raises(lti.InputError, match=r"f\.txt"):
        read_defocus(tmp_path / "f.txt", np.array([-5.0, 5]))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"defocus": 3}, "pixel's size"),
        ({"defocus": 30000}, "micrometres"),
        ({"voltage": 300}, "give --defocus"),
        ({"phase": -1}, "from 0 up"),
        ({"phase": 1, "defocus": 3}, "one kind"),
    ],
)
def test_bad_flags_of_contrast_are_refused(flags, cause):
    with pytest.raises(lti.InputError, match=cause):
        lti.calibrate(scan_of(fringed(2)), mend=False, **flags)


def test_a_tilted_lamella_is_levelled(tmp_path):
    angles = np.arange(-48.0, 49, 4)
    views = Particles.random(0, 48, 14).views(angles - 9, (12, 48))
    mrcfile.write(path := tmp_path / "ts.ali", np.random.default_rng(0).poisson(2000 * np.exp(-views)).astype("f4"))
    np.testing.assert_allclose(lti.load(path, angles=angles, level=True).geometry.angles_deg, angles - 9, atol=1)
