import csv
import html
import shutil

import numpy as np
import pytest
import torch
from markdown_it import MarkdownIt
from PIL import Image
from scipy import stats
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import lti
from lti.core.resources import shipped_folder
from lti.evaluation.boundaries import boundary_scores
from lti.evaluation.compare import Outcome
from lti.evaluation.datasets import Case, Setting
from lti.evaluation.metrics import image_scores, matthews
from lti.evaluation.tables import save_outcomes
from lti.evaluation.tuning import best_factor
from lti.phantoms.fixed import draw_ellipses
from lti.report.sheet import save_sheet
from tests.objects import analytic, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

EXPERIMENTS = [
    path.stem
    for path in (shipped_folder("configs") / "experiment").glob("*.yaml")
    if "minutes:" not in path.read_text("utf-8")
]
_NEED_DATA = ("challenge", "cone-walnut", "low-rank-head", "boundaries-real")


def test_scores_agree_with_scikit_image():
    truth = analytic(parallel([0]))[0]
    truth = truth / truth.max()
    image = (truth + 0.05 * torch.randn_like(truth)).clamp(0, 1)
    scores, pair = image_scores(image, truth), (truth.numpy(), image.numpy())
    assert scores["psnr"] == pytest.approx(peak_signal_noise_ratio(*pair, data_range=1), abs=1e-3)
    ssim = structural_similarity(*pair, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert scores["ssim"] == pytest.approx(ssim, abs=1e-3)


def test_matthews_is_the_correlation_of_two_masks():
    masks = torch.rand(2, 500) + torch.rand(500) > 1.1
    assert matthews(*masks) == pytest.approx(float(torch.corrcoef(masks.double())[0, 1]))


@pytest.mark.parametrize("best", [1.6**-4, 1.0, 1.6**3])
def test_tuning_finds_the_best_weight_on_either_side(best):
    assert best_factor(lambda factor: [torch.tensor([factor])], [Case(None, torch.tensor([best]))]) == best


def test_the_command_writes_means_cases_tables_and_pictures(lti_command, tmp_path):
    methods = "methods=[fbp,{method:lsqr,tune:true,label:'=1+1'}]"
    sizes = ["datasets=[discs]", "sizes=[32]", "arcs=[60,140]", "count=3", "validation_count=2"]
    status, out, err = lti_command("evaluate", methods, *sizes, "baseline=fbp", f"output={tmp_path}")
    assert status == 0, err
    rows, cases = (list(csv.DictReader((tmp_path / name).open())) for name in ("scores.csv", "cases.csv"))
    assert [row["method"] for row in rows] == ["tv-best", "fbp", "'=1+1"] * 2
    assert float(rows[1]["l2/tv"]) > 1
    assert float(rows[3]["mcc"]) > float(rows[0]["mcc"])
    best, plain, _ = np.reshape([float(case["l2"]) for case in cases[:9]], (3, 3))
    assert float(rows[0]["l2_se"]) == pytest.approx(stats.sem(best))
    paired = float(rows[0]["difference"]) / float(rows[0]["difference_se"])
    assert (paired, rows[1]["difference"]) == (pytest.approx(stats.ttest_rel(best, plain).statistic), "")
    assert out.splitlines()[0].count("|") <= 12
    assert ("haarpsi" in rows[0], "haarpsi" in out, "±" in out) == (True, False, True)
    assert (tmp_path / "table.tex").read_text().count(r"\\") == len(
        (tmp_path / "table.md").read_text().splitlines()
    ) - 1
    with Image.open(tmp_path / "pictures.png") as picture:
        assert picture.height // 256 == 6


def test_names_stay_text_in_markdown_and_latex(tmp_path):
    name = "[a](b) <i>_c_</i> | \\input{d} 5% & $e$ #~^\nf"
    save_outcomes(
        [Outcome(Setting("discs"), "discs", [{"method": name, "cases": 1, "l2": 1.0}], [], [[("", np.eye(2))]])],
        tmp_path,
    )
    page = MarkdownIt("commonmark").enable("table").render((tmp_path / "table.md").read_text())
    assert f"<td>{html.escape(name.replace(chr(10), ' '))}</td>" in page
    row = (tmp_path / "table.tex").read_text().splitlines()[4]
    assert row == (
        r"discs & {[}a{]}(b) $<$i$>$\_c\_$<$/i$>$ $|$ \textbackslash{}input\{d\} 5\% \& \$e\$ "
        r"\#\textasciitilde{}\textasciicircum{} f & 1 & 1 \\"
    )


def test_a_long_label_is_drawn_whole(tmp_path):
    inks = []
    for side in (60, 600):
        save_sheet([[("a long label, averyveryverylongword", np.zeros((2, 2)))]], tmp_path / f"{side}.png", side)
        with Image.open(tmp_path / f"{side}.png") as picture:
            inks.append((255 - np.asarray(picture, float))[:-side].sum())
    assert inks[0] == pytest.approx(inks[1], rel=0.02)


@pytest.mark.parametrize("override", ["methods=[magic]", "datasets=[magic]", "magic=1", "baseline=magic"])
def test_bad_overrides_get_one_line(refused, tmp_path, override):
    assert "magic" in refused("evaluate", override, f"output={tmp_path}")


def test_boundary_scores_tell_visible_stretches_from_invisible_ones():
    truth = draw_ellipses(np.array([[1, 0.6, 0.6, 0, 0, 0]]), 64)
    wedge, (x, y) = lti.Wedge(((-45, 45),)), lti.Grid((64, 64)).coordinates()
    sides = (np.abs(np.hypot(x, y) - 19.2) < 0.5) & (np.abs(x) > np.abs(y))
    scores = boundary_scores(sides, truth, wedge)
    assert scores["f1_visible"] > 0.98
    assert scores["f1"] == pytest.approx(2 / 3, abs=0.07)
    assert boundary_scores(np.abs(np.hypot(x, y) - 23) < 0.5, truth, wedge)["f1"] == 0


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.public_data] * (name in _NEED_DATA))
        for name in sorted(set(EXPERIMENTS) - {"challenge-test"})
    ],
)
def test_every_papers_experiment_runs(lti_command, tmp_path, monkeypatch, name):
    monkeypatch.setattr("lti.calibration.pose.decision.find_pose", lambda _: None)
    small = ["sizes=[32]", "count=1", "validation_count=1", "views=[12]", "noises=[0.01]"]
    small += ["datasets=[plate]", "reference=false"] if name == "plates" else ["arcs=[60]"]
    small += {"challenge": ["methods=[fbp]"], "cone-walnut": ["methods=[cascade]"], "thesis": ["bins=47"]}.get(name, [])
    status, _, err = lti_command("evaluate", f"experiment={name}", *small, f"output={tmp_path}")
    assert status == 0, err
    rows = list(csv.DictReader((tmp_path / "scores.csv").read_text().splitlines()))
    assert min(float(row["l2"]) if "l2" in row else 1 - float(row["mcc"]) for row in rows) < 0.75


def test_the_challenges_scans_are_found_by_their_names(data, lti_command, refused, tmp_path, monkeypatch):
    """A teaching disc stands in for all three."""
    monkeypatch.setenv("LTI_DATA", str(tmp_path))
    command = ["evaluate", "experiment=challenge-test", "arcs=[60]", "methods=[fbp]", f"output={tmp_path}"]
    assert "zenodo" in refused(*command)
    (folder := tmp_path / "htc2022" / "test").mkdir(parents=True)
    for name in ("htc2022_04a", "htc2022_04b", "htc2022_04c"):
        shutil.copy(data / "htc2022/htc2022_ta_sparse_example.mat", folder / f"{name}_limited.mat")
        shutil.copy(data / "htc2022/htc2022_ta_full_recon_fbp_seg.png", folder / f"{name}_recon_fbp_seg.png")
    assert lti_command(*command).status == 0
    (row,) = csv.DictReader((tmp_path / "scores.csv").read_text().splitlines())
    assert (row["cases"], float(row["mcc"]) > 0.3) == ("3", True)


def test_an_error_is_split_by_whether_its_edges_were_measured():
    from lti.evaluation.metrics import direction_errors

    truth, stripes = torch.ones(32, 32), torch.cos(torch.arange(32) * torch.pi / 4).expand(32, 32)
    wedge, size = lti.Wedge.from_angles(range(-30, 31)), 0.5**0.5  # The rays run along the columns.
    assert [*direction_errors(truth + stripes, truth, wedge).values()] == pytest.approx([size, 0], abs=1e-5)
    assert [*direction_errors(truth + stripes.T, truth, wedge).values()] == pytest.approx([0, size], abs=1e-5)
