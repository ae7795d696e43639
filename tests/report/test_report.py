import os
import re
import shutil
import subprocess

import numpy as np
import pytest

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
</script></body>"""


@pytest.fixture
def page(tmp_path, lti_command):
    sinogram = analytic(parallel(np.linspace(-50, 50, 31), 32), 32, noise=0.01)[1].sinogram.numpy()
    np.save(tmp_path / NAME, np.stack([sinogram] * 4))
    flags = ["--angles", "-50:50", "--slices", "1:4", "--method", "cascade", "--report", tmp_path / "r.html"]
    assert lti_command("reconstruct", tmp_path / NAME, "-o", tmp_path / "r.npy", *flags).status == 0
    return (tmp_path / "r.html").read_text("utf-8")


def test_the_page_is_offline_and_a_file_name_stays_text(page):
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert "--slices 1:4" in page
    assert "80° missing" in page


@pytest.mark.skipif(shutil.which("chromium") is None, reason="chromium is not on the PATH")
def test_the_slider_moves_every_panel_in_a_browser(page, tmp_path):
    (tmp_path / "probed.html").write_text(page.replace("</body>", PROBE), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probed.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert 'data-shown="image0 fbp0 visible0 inferred0 uncertainty0 data_residual0"' in dom
    assert 'data-number="1"' in dom
    assert "<title>run" not in dom
