import base64
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch

import lti
from lti.report.cuts import MOST_VOXELS, ShrunkVolumes, shrink_for
from lti.report.html import write_report
from lti.report.preview import Preview
from tests.objects import analytic, parallel

NAME = "<img src=x onerror=document.title='run'>&amp;.npy"
PROBE = """<script>
addEventListener("load", () => {
  slider.value = 0;
  slider.dispatchEvent(new Event("input"));
  const shown = [...document.images].filter(image => image.offsetWidth > 0 && image.naturalWidth > 0);
  document.body.dataset.shown = shown.map(image => image.className + image.dataset.slice).join(" ");
  document.body.dataset.number = document.getElementById("number").value;
});
addEventListener("load", () => {
  const byId = id => document.getElementById(id), seen = {};
  const set = (id, value) => { byId(id).value = value; byId(id).dispatchEvent(new Event("input")); };
  const reds = id => [...byId(id).getContext("2d").getImageData(0, 0, byId(id).width, byId(id).height).data]
    .filter((_, index) => index % 4 === 0);
  set("at0", 2);
  const box = byId("cut0").getBoundingClientRect();
  const place = {clientX: box.left + box.width * 27.5 / 46, clientY: box.top + box.height * 18.5 / 46, buttons: 1};
  byId("cut0").dispatchEvent(new PointerEvent("pointerdown", place));
  seen.indices = [0, 1, 2].map(axis => Number(byId(`index${axis}`).value));
  seen.cuts = ["cut0", "cut1", "cut2"].map(reds);
  seen.voxel = Number(byId("voxel").value);
  set("window", 4);
  seen.narrow = reds("cut0");
  for (const key of ["fbp", "inferred", "uncertainty"]) {
    byId(`show-${key}`).click();
    seen[key] = Number(byId("voxel").value);
  }
  document.body.dataset.seen = btoa(JSON.stringify(seen));
});
</script></body>"""


@pytest.fixture
def page(tmp_path, lti_command, monkeypatch):
    monkeypatch.setattr("lti.volume.stream.judge", lambda *_: ["<b>the centre</b> is off"])
    sinogram = analytic(parallel(np.linspace(-50, 50, 31), 32), 32, noise=0.01)[1].sinogram.numpy()
    np.save(tmp_path / NAME, np.stack([sinogram * gain for gain in (1, 0.4, 0.7, 1)]))
    flags = ["--angles", "-50:50", "--slices", "1:4", "--method", "cascade", "--report", tmp_path / "r.html"]
    assert lti_command("reconstruct", tmp_path / NAME, "-o", tmp_path / "r.h5", *flags).status == 0
    return (tmp_path / "r.html").read_text("utf-8")


def test_the_page_is_offline_and_a_file_name_stays_text(page):
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert "--slices 1:4" in page
    assert "80° missing" in page
    assert page.index("&lt;b&gt;the centre") < page.index("Reconstructed with")


def dom_of(page, tmp_path):
    """After a browser has loaded it."""
    (tmp_path / "probed.html").write_text(page, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probed.html").as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.skipif(shutil.which("chromium") is None, reason="chromium is not on the PATH")
def test_the_sliders_and_the_cuts_in_a_browser(page, tmp_path):
    dom = dom_of(page.replace("</body>", PROBE), tmp_path)
    assert 'data-shown="image0 fbp0 visible0 inferred0 uncertainty0 data_residual0"' in dom
    assert 'data-number="1"' in dom
    assert "<title>run" not in dom

    seen, result = (
        json.loads(base64.b64decode(re.search(r'data-seen="(.*?)"', dom)[1])),
        lti.load_result(tmp_path / "r.h5"),
    )
    assert seen["indices"] == [3, 18, 27]  # Slices are numbered as in the file.
    for shown, cut in zip(seen["cuts"], (result.image[2], result.image[:, 18], result.image[:, :, 27]), strict=True):
        assert np.corrcoef(shown, cut.flatten())[0, 1] > 0.995
    for name, key in {"image": "voxel", "inferred": "inferred", "uncertainty": "uncertainty"}.items():
        assert seen[key] == pytest.approx(float(getattr(result, name)[2, 18, 27]), abs=0.02)
    assert 0.5 < seen["fbp"] != seen["voxel"]
    assert np.isin(seen["narrow"], (0, 255)).mean() > 0.9 > np.isin(seen["cuts"][0], (0, 255)).mean()


def test_a_volume_of_any_shape_is_shrunk_to_block_means_within_the_budget(monkeypatch):
    for shape in [(2, 16384, 16384), (2000, 2000, 2000), (10**6, 8, 8)]:
        assert np.prod([-(-side // shrink_for(shape)) for side in shape]) <= MOST_VOXELS
    monkeypatch.setattr("lti.report.cuts.MOST_VOXELS", 30)
    volume, shrunk = torch.rand(7, 8, 9), ShrunkVolumes(7)
    for first in (4, 0):
        shrunk.add("image", first, shrunk.planes(volume[first : first + 4]), shrink_for(volume.shape))
    means = shrunk.volumes()["image"]
    assert means.shape == (3, 3, 3)
    np.testing.assert_allclose(
        means[1:, ::2, 1].diagonal(), [volume[3:6, :3, 3:6].mean(), volume[6:, 6:, 3:6].mean()], 1e-5
    )


def test_a_volume_of_pure_noise_gives_a_page_of_bounded_size(tmp_path, monkeypatch):
    """At a tenth of the real budgets."""
    monkeypatch.setattr("lti.report.cuts.MOST_VOXELS", 300_000)
    monkeypatch.setattr("lti.report.html._MOST_PANEL_BYTES", 140_000)
    image, visible, uncertainty, misfit, fbp = torch.rand(5, 17, 256, 256)
    wedge = parallel([0, 5, 10]).wedge
    result = lti.Reconstruction(
        image, visible, 0.1, lti.Grid((256, 256)), wedge, "noise", uncertainty=uncertainty, data_residual=misfit
    )
    preview = Preview(17, with_fbp=True)
    preview.take(0, preview.extract(0, result, lambda: fbp))
    write_report(tmp_path / "r.html", "noise", result, preview, range(17), "")
    assert (tmp_path / "r.html").stat().st_size < 2.5e6


@pytest.mark.parametrize("last", [120, 179])
def test_a_scan_with_nothing_missing_shows_no_inferred_part(last, tmp_path, lti_command):
    lti_command("simulate", "shapes", "--size", 32, "--angles", f"0:{last}", "--views", 40, "-o", tmp_path / "s.h5")
    said = lti_command("reconstruct", tmp_path / "s.h5", "-o", tmp_path / "r.npy", "--report", tmp_path / "r.html").err
    page, is_complete = (tmp_path / "r.html").read_text("utf-8"), last == 179
    assert ('class="inferred"' in page) != is_complete
    assert ["no direction is missing" in text for text in (said, page)] == [is_complete] * 2
