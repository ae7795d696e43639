"""No command loses a byte that lti did not write."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import meshio
import mrcfile
import numpy as np
import pytest
import tifffile
import torch
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import lti
from lti.cli.main import main
from lti.io.authorship import Kind, kind_of
from lti.io.inputs import base_name, short_names
from lti.io.writer_base import Layout
from lti.io.writers import writing
from lti.pipeline.plan import Plan
from tests.objects import analytic, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

STORED = Path(__file__).parents[1] / "stored"
ANGLES = np.linspace(-60, 60, 13)
SCAN = analytic(parallel(ANGLES, 16), 16, noise=0.01)[1]
STACK = SCAN.sinogram.numpy()[:, None] * np.linspace(1, 2, 4, dtype=np.float32)[:, None]
RECONSTRUCT = "reconstruct s.npy --angles a.txt --axes angle,slice,detector --no-mend --method fbp"
MESH = RECONSTRUCT.replace("fbp", "mesh --slices 0:2 --set mesh=uniform --set triangles=8 --set iterations=1")
SIMULATE = "simulate disc --size 8 --views 5"
EVALUATE = "evaluate methods=[fbp] sizes=[32] count=1 reference=false views=[8]"
TRAIN = (
    "train experiment=unet model.network.widths=[8] model.network.depths=[1] data.sizes=[16] "
    "data.validation_batches=1 trainer.max_steps=1"
)
WRITERS = {
    **{f"{RECONSTRUCT} -o x.{end}": f"x.{end}" for end in ("npy", "tif", "h5", "mrc", "png", "zarr")},
    f"{MESH} -o x.vtu": "x.vtu",
    f"{RECONSTRUCT} -o main.npy --segmentation x.png": "x.png",
    f"{RECONSTRUCT} -o main.npy --boundary x.png": "x.png",
    f"{RECONSTRUCT} -o main.npy --report x.html": "x.html",
    f"{RECONSTRUCT} -o main.npy --save-geometry x.npy": "x.npy",
    f"{RECONSTRUCT} -o main.npy --save-geometry x.tlt": "x.tlt",
    f"{RECONSTRUCT} -o main.npy --align --save-alignment x.xf": "x.tlt",
    **{f"{SIMULATE} -o x.{end}": f"x.{end}" for end in ("npy", "tif", "h5", "csv")},
    f"{SIMULATE} -o y.npy": "y_angles.txt",
}
"""Each command, and the output that the tests watch. No two write the same kind there."""


def run(line):
    return main(line.split())


def contents(path):
    return {each: each.read_bytes() for each in (path, *path.rglob("*")) if each.is_file()}


@contextmanager
def new_folder():
    with tempfile.TemporaryDirectory() as name, chdir(name):
        np.save("s.npy", STACK)
        np.savetxt("a.txt", ANGLES)
        yield Path(name)


@pytest.fixture
def folder():
    with new_folder() as path:
        yield path


def write_another_programs(path):
    values = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    writers = {
        ".npy": lambda: np.save(path, values),
        ".tif": lambda: tifffile.imwrite(path, values, imagej=True),
        ".h5": lambda: h5py.File(path, "w").create_dataset("image", data=values).file.close(),
        ".mrc": lambda: mrcfile.write(path, values),
        ".png": lambda: Image.new("L", (4, 3)).save(path),
        ".zarr": lambda: zarr.open_group(path).create_array("0", data=values),
        ".vtu": lambda: meshio.write_points_cells(path, np.eye(3), [("triangle", [[0, 1, 2]])]),
    }
    writers.get(path.suffix, lambda: np.savetxt(path, values[0, 0], "%9.3f"))()


def add_to(path, variant):
    """As a user would, with the format's own tools."""
    if path.suffix == ".h5":
        with h5py.File(path, "a") as file:
            first = file[next(iter(file))]
            [file, file.attrs, first.attrs][variant]["mine"] = 1
    elif path.suffix == ".zarr":
        group = zarr.open_group(path, mode="a")
        [
            lambda: group.create_group("labels"),
            lambda: group["0"].attrs.update(mine=1),
            lambda: (path / "0" / "c" / "notes.txt").write_text("mine"),
        ][variant]()
    elif path.suffix == ".mrc":
        with mrcfile.open(path, "r+") as file:
            file.add_label("mine")
    elif path.suffix == ".tif":
        tifffile.imwrite(path, np.ones((2, 2), "u1"), append="force")
    elif path.suffix == ".png":
        with Image.open(path) as picture:
            picture.rotate(10).save(path)
    elif path.suffix == ".vtu":
        mesh = meshio.read(path)
        mesh.point_data["mine"] = mesh.points[:, 0]
        mesh.write(path)
    elif path.suffix == ".npy":
        np.save(path, np.load(path) + 1)
    elif path.suffix == ".html":
        path.write_bytes(path.read_bytes().replace(b"</h1>", b"</h1><p>mine</p>"))
    else:
        path.write_bytes(path.read_bytes() + b"61.000\n")


@settings(max_examples=200)
@given(
    st.sampled_from(list(WRITERS)),
    st.sampled_from(["own", "another kind", "added to", "another program's", "noise", "input", "link to the input"]),
    st.integers(0, 2),
    st.booleans(),
    st.data(),
)
def test_no_byte_that_lti_did_not_write_is_lost(command, there, variant, force, draws):
    with new_folder() as folder:
        path = folder / WRITERS[command]
        others = [other for other in WRITERS if WRITERS[other] == path.name and other != command]
        if there == "another kind" and others:
            assert run(draws.draw(st.sampled_from(others))) == 0
        elif there in ("own", "added to"):
            assert run(command) == 0
            if there == "added to":
                add_to(path, variant)
        elif there == "another program's":
            write_another_programs(path)
        elif there == "input" and path.suffix == ".zarr":
            path.mkdir()
            command = command.replace("s.npy", str(shutil.copy("s.npy", path)))
        elif there == "input" and "--angles" in command and path.suffix != ".npy":
            command = command.replace("a.txt", str(shutil.copy("a.txt", path)))
        elif there == "link to the input" and "s.npy" in command:
            path.symlink_to("s.npy")
        else:
            there = "noise"
            path.write_bytes(draws.draw(st.binary(min_size=1)))
        before, entries = contents(folder), set(folder.iterdir())

        status = run(command + " --force" * force)

        if there == "own" or (force and "input" not in there):
            assert (status, kind_of(path) is None) == (0, False)
            assert all(each.read_bytes() == before[each] for each in (folder / "s.npy", folder / "a.txt"))
            assert not [*folder.glob("*.partial"), *folder.glob(".*")]
        else:
            assert (status, contents(folder), set(folder.iterdir())) == (2, before, entries)


@pytest.mark.parametrize("command", WRITERS, ids=lambda command: command.split(maxsplit=1)[0] + command[-22:])
def test_a_command_replaces_its_own_output_until_a_user_adds_to_it(command, folder):
    assert [run(command), run(command)] == [0, 0]
    add_to(folder / WRITERS[command], 0)
    assert run(command) == 2


@pytest.mark.parametrize("path", sorted((STORED / "results").iterdir()), ids=lambda path: path.name)
def test_what_an_earlier_release_wrote_is_known_as_ltis(path):
    assert kind_of(path) == (Kind.REPORT if path.suffix == ".html" else Kind.RESULT)


def test_stored_files_are_known_by_their_kind():
    assert [kind_of(STORED / f"result_{version}.h5") for version in (1, 2, 3)] == [Kind.RESULT] * 3
    assert [kind_of(STORED / name) for name in ("scan_1.h5", "run_1/config.yaml")] == [Kind.SCAN, Kind.CONFIGURATION]


@pytest.mark.parametrize(("side", "flag"), [("ts.rawtlt", "--save-geometry"), ("ts.tlt", "--save-alignment")])
def test_a_file_that_lti_found_by_itself_is_an_input(side, flag, folder, refused):
    mrcfile.write("ts.mrc", STACK)
    np.savetxt(side, ANGLES)
    before = contents(folder)
    assert "also an input" in refused("reconstruct", "ts.mrc", "-o", "r.mrc", flag, side, "--force")
    assert contents(folder) == before


def test_saving_a_result_spares_its_inputs_and_other_files(folder):
    lti.reconstruct(SCAN, "fbp").save("mask.npy")
    np.save("other.npy", STACK)
    scan = lti.load("s.npy", angles="a.txt", axes="angle,slice,detector", size=16, mend=False).within(-50, 50)
    result, before = lti.reconstruct(scan, "fbp", support="mask.npy"), contents(folder)
    with chdir(folder.parent):
        for name, force in (("s.npy", True), ("mask.npy", True), ("other.npy", False)):
            with pytest.raises(lti.InputError, match="input" if force else "--force"):
                result.save(folder / name, force=force)
    assert contents(folder) == before
    result.save("other.npy", force=True)
    np.testing.assert_array_equal(np.load("other.npy"), result.image)


def test_a_trained_model_and_a_table_of_scores_are_replaced_only_by_force(folder, refused):
    assert [run(f"{TRAIN} output=run"), run(f"{EVALUATE} output=run")] == [0, 0]
    Path("run/last.ckpt").unlink()
    before = contents(folder)
    for command in (TRAIN, EVALUATE):
        assert "--force" in refused(*command.split(), "output=run")
    assert "another network" in refused("train", "experiment=lti", "resume=true", "output=run")
    assert "input" in refused(*TRAIN.split(), "output=run", "init=run/model.safetensors", "--force")
    with pytest.raises(lti.InputError, match="trained model"):
        lti.save_model(lti.load_model("unet"), "run/model.safetensors")
    assert contents(folder) == before
    assert [run(f"{TRAIN} seed=5 output=run --force"), run(f"{EVALUATE} output=run --force")] == [0, 0]
    assert Path("run/model.safetensors").read_bytes() != before[folder / "run/model.safetensors"]


def test_a_users_configuration_in_the_folder_of_a_run_stays(folder, refused):
    Path("config.yaml").write_text("mine: 1\n")
    assert "config.yaml" in refused(*TRAIN.split(), "output=.")


@pytest.mark.parametrize("name", ["x.zarr", "x.tif"])
def test_a_second_run_for_one_output_is_refused_and_the_first_ends_whole(name, folder, monkeypatch, capsys):
    command, solve, statuses = f"{RECONSTRUCT} -o {name}", Plan.run, []

    def solve_beside_another_run(plan, scan):
        with ThreadPoolExecutor(1) as other:
            statuses.append(other.submit(run, command + " --force").result())
        return solve(plan, scan)

    monkeypatch.setattr(Plan, "run", solve_beside_another_run)
    assert (run(command), statuses) == (0, [2])
    assert "another run is writing" in capsys.readouterr().err
    image = zarr.open(name)["0"][...] if name == "x.zarr" else tifffile.imread(name)
    assert image.any((1, 2)).tolist() == [True] * 4


def test_a_file_that_appears_during_the_run_is_kept(folder, monkeypatch, refused):
    solve = Plan.run
    monkeypatch.setattr(Plan, "run", lambda *both: (np.save("x.npy", ANGLES), solve(*both))[1])
    assert "--force" in refused(*RECONSTRUCT.split(), "-o", "x.npy")
    np.testing.assert_array_equal(np.load("x.npy"), ANGLES)


def test_a_killed_run_leaves_nothing_hidden_and_blocks_no_other(folder):
    code = "import os, sys, lti.io.writers as w; w._Raw.finish = lambda *_: os.kill(os.getpid(), 9)\n"
    command = f"{RECONSTRUCT} -o x.npy --report x.html"
    killed = subprocess.run([sys.executable, "-c", code + "import lti.cli.main as m; m.main()", *command.split()])
    assert (killed.returncode, [*folder.glob(".*")]) == (-signal.SIGKILL, [])
    Path("x.npy.partial/notes.txt").write_text("mine")
    assert run(command) == 0
    assert [path.name for path in folder.glob("*.partial/*")] == ["notes.txt"]


@contextmanager
def files_of_at_most(size):
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("command", [each for each in WRITERS if "main.npy" not in each], ids=lambda each: each[-30:])
def test_a_full_disk_gives_one_line_that_names_it_and_keeps_the_old_output(command, folder, refused, capsys):
    assert run(command) == 0
    before = contents(folder)
    capsys.readouterr()
    for size in (70, 200):
        with files_of_at_most(size):
            assert "the disk at /" in refused(*command.split())
        assert contents(folder) == before


def test_a_full_disk_keeps_the_last_checkpoint(folder, refused, capsys):
    assert run(f"{TRAIN} output=run") == 0
    before = Path("run/last.ckpt").read_bytes()
    capsys.readouterr()
    with files_of_at_most(len(before) // 2):
        assert "the disk at /" in refused(*TRAIN.split(), "trainer.max_steps=2", "resume=true", "output=run")
    assert Path("run/last.ckpt").read_bytes() == before


@pytest.mark.parametrize("end", ["h5", "tif", "mrc", "png", "zarr"])
def test_outputs_hold_no_folder_of_the_users(end, folder):
    (private := folder / "private").mkdir()
    mrcfile.write(private / "ts.mrc", STACK)
    np.savetxt(private / "ts.tlt", ANGLES[1:])
    np.savetxt(private / "ts.rawtlt", ANGLES)
    shutil.copy(STORED / "cascade_4.safetensors", private / "m.safetensors")
    flags = f"--model={private}/m.safetensors --method cascade --no-align --report private/r.html -o{private}/x.{end}"
    assert run(f"reconstruct private/ts.mrc {flags}") == 0
    written = b"".join([*contents(private / f"x.{end}").values(), (private / "r.html").read_bytes()])
    assert b"m.safetensors" in written
    assert b"ts.rawtlt" in written
    assert b"private" not in written


def test_short_names():
    words = ["-o/a/b.tif", "--set=mesh=a/b.vtu", "-60:60", "auto@/a/m.safetensors"]
    assert [*map(base_name, words)] == ["-ob.tif", "--set=mesh=b.vtu", "-60:60", "auto@m.safetensors"]
    assert set(short_names(["tv", "a@/me/1/m", "a@/me/2/m"]).values()) == {"tv", "a@1/m", "a@2/m"}


@pytest.fixture(scope="module")
def result():
    return lti.reconstruct(lti.Scan(STACK.swapaxes(0, 1), SCAN.geometry, unit="mm"), "fbp", lti.Grid((8, 12), 2e-3))


def test_json_in_outputs_has_no_nan(result, folder):
    replace(result, residual=float("nan"), settings={"weight": [float("inf")]}).save("x.zarr")
    record = json.loads(Path("x.zarr/zarr.json").read_text(), parse_constant=pytest.fail)["attributes"]["lti"]
    assert (record["residual"], record["settings"]) == (None, {"weight": [None]})


def test_a_tiff_past_its_limit_has_every_page_and_its_voxel_size(result, folder, monkeypatch):
    monkeypatch.setattr("lti.io.writers._MOST_TIFF_BYTES", 1000)
    for _ in range(2):
        with writing(Path("x.tif"), Layout((4,), 5e-3)) as writer:
            writer.write(0, result)
    with Image.open("x.tif") as picture, tifffile.TiffFile("x.tif") as file:
        picture.seek(3)
        np.testing.assert_array_equal(picture, result.image[3])
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.is_bigtiff
        assert [pixels[f"PhysicalSize{name}"] for name in ("X", "Y", "Z", "ZUnit")] == [2, 2, 5, "µm"]


def test_the_slices_of_a_mesh_lie_where_the_grid_has_them(folder):
    scan = lti.Scan(SCAN.sinogram * torch.tensor([3.0, 2, 1])[:, None, None], SCAN.geometry, SCAN.grid)
    lti.reconstruct(scan, "mesh", mesh="uniform", triangles=8, iterations=5).save("x.vtu")
    mesh = meshio.read("x.vtu")
    heights, values = mesh.points[mesh.cells[0].data[:, 0], 2], mesh.cell_data["attenuation"][0]
    by_density = sorted(set(heights), key=lambda height: -values[heights == height].sum())
    assert by_density == lti.Grid((3, 16, 16)).coordinates()[2].ravel().tolist()


def test_a_pipe_is_refused_and_an_empty_file_is_replaced(result, folder):
    os.mkfifo("pipe.npy")
    with pytest.raises(lti.InputError, match="pipe"):
        result.save("pipe.npy", force=True)
    Path("x.npy").touch()
    result.save("x.npy")
    np.testing.assert_array_equal(np.load("x.npy", mmap_mode="r"), result.image)
