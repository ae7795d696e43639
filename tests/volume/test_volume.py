import os
import re
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from skimage import io

import lti
from lti.io.hdf5 import save_scan
from lti.pipeline.plan import Plan
from scripts.benchmarks.volume import rod
from tests.objects import analytic, parallel

pytestmark = pytest.mark.usefixtures("undiagnosed")

FLAGS = ["--angles", "-60:60", "--axes", "slice,angle,detector", "--method", "tv", "--set", "iterations=150"]


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    """A file of 43 slices, and its reconstruction in one process."""
    path = tmp_path_factory.mktemp("volume") / "volume.npy"
    sinogram = analytic(parallel(np.linspace(-60, 60, 31), 32), 32, noise=0.01)[1].sinogram.numpy()
    np.save(path, sinogram * np.linspace(0.2, 1, 43, dtype=np.float32)[:, None, None])
    from lti.cli.main import main

    assert main(["reconstruct", str(path), "-o", str(path.with_name("single.npy")), *FLAGS]) == 0
    return path, np.load(path.with_name("single.npy"))


@contextmanager
def started(*arguments):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_streaming_gives_what_the_library_gives(volume):
    scan = lti.load(volume[0], angles="-60:60")
    np.testing.assert_allclose(lti.reconstruct(scan, "tv", iterations=150).image, volume[1], atol=1e-4)


def test_an_output_without_room_for_the_split_has_the_same_image_and_nearly_the_same_residual(tmp_path, lti_command):
    save_scan(analytic(parallel(np.linspace(-60, 60, 90), 48), 48, noise=0.01)[1], tmp_path / "scan.h5")
    for name in ("all.h5", "image.zarr"):
        assert lti_command("reconstruct", tmp_path / "scan.h5", "--method", "fbp", "-o", tmp_path / name).status == 0
    whole, alone = lti.load_result(tmp_path / "all.h5"), zarr.open(tmp_path / "image.zarr")
    np.testing.assert_array_equal(alone["0"][...], whole.image)
    assert alone.attrs["lti"]["residual"] == pytest.approx(whole.residual, rel=0.05)
    assert whole.visible.isfinite().all()
    assert len(whole.data_residual) == 90


@pytest.mark.parametrize("stage", ["write", "finish"])
@pytest.mark.usefixtures("undiagnosed")
def test_a_cone_beam_run_that_is_stopped_resumes_to_the_same_volume(stage, tmp_path, lti_command, monkeypatch):
    from lti.io.zarr_writer import ZarrWriter

    save_scan(rod("cone", 140, 16), tmp_path / "scan.h5")
    command = ["reconstruct", tmp_path / "scan.h5", "--method", "tv", "--set", "iterations=5", "--no-mend", "-o"]
    assert lti_command(*command, tmp_path / "whole.npy").status == 0
    step, calls = getattr(ZarrWriter, stage), iter(range(stage == "write"))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        step(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ZarrWriter, stage, interrupted)
        assert lti_command(*command, tmp_path / "out.zarr").status == 130
    assert "resumed" in lti_command(*command, tmp_path / "out.zarr").err
    np.testing.assert_array_equal(zarr.open(tmp_path / "out.zarr")["0"][...], np.load(tmp_path / "whole.npy"))


def test_a_killed_run_resumes_and_spares_the_finished_output(volume, tmp_path, lti_command):
    output = tmp_path / "out.zarr"
    lti_command("reconstruct", volume[0], "-o", output, *FLAGS[:4], "--method", "fbp")
    older = zarr.open(output)["0"][...]
    with started("lti", "reconstruct", volume[0], "-o", output, *FLAGS) as process:
        wait_for(lambda: any(tmp_path.glob("out.zarr.partial/*/0.done")))
        process.send_signal(signal.SIGKILL)
    np.testing.assert_array_equal(zarr.open(output)["0"][...], older)
    assert "resumed" in lti_command("reconstruct", volume[0], "-o", output, *FLAGS).err
    np.testing.assert_allclose(zarr.open(output)["0"][...], volume[1], atol=1e-5)
    assert list(tmp_path.iterdir()) == [output]


@contextmanager
def interrupted_after_two_batches(monkeypatch):
    run, calls = Plan.run, iter(range(2))

    def interrupted(plan, scan):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return run(plan, scan)

    with monkeypatch.context() as patch:
        patch.setattr(Plan, "run", interrupted)
        yield


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".mrc", ".h5", ".png"])
def test_every_format_resumes_to_the_same_volume(suffix, volume, tmp_path, lti_command, monkeypatch):
    readers = {".npy": np.load, ".tif": tifffile.imread, ".mrc": mrcfile.read, ".png": io.imread}
    read = readers.get(suffix, lambda path: np.stack([lti.load_result(path).image, lti.load_result(path).visible]))
    whole, output = tmp_path / f"whole{suffix}", tmp_path / f"out{suffix}"
    command = ["reconstruct", volume[0], *FLAGS[:-1], "iterations=3", "--slices", "0:21", "-o"]
    assert lti_command(*command, whole).status == 0
    with interrupted_after_two_batches(monkeypatch):
        assert lti_command(*command, output).status == 130
    assert not output.exists()
    assert "resumed: 2 of 3" in lti_command(*command, output).err
    np.testing.assert_array_equal(read(output), read(whole))
    assert set(tmp_path.iterdir()) == {whole, output}


def test_other_settings_start_afresh(volume, tmp_path, lti_command, monkeypatch):
    with interrupted_after_two_batches(monkeypatch):
        outcome = lti_command("reconstruct", volume[0], "-o", tmp_path / "out.zarr", *FLAGS, "--set", "weight=99")
    assert outcome.status == 130
    assert (tmp_path / "out.zarr.partial").is_dir()
    lti_command("reconstruct", volume[0], "-o", tmp_path / "out.zarr", *FLAGS)
    np.testing.assert_allclose(zarr.open(tmp_path / "out.zarr")["0"][...], volume[1], atol=1e-5)


@pytest.mark.filterwarnings("error:Port .* is already in use")
def test_local_workers_beside_another_cluster(volume, tmp_path, lti_command):
    from distributed import LocalCluster

    with warnings.catch_warnings(action="ignore"):  # It takes Dask's usual port, unless another process has that.
        other = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with other:
        assert lti_command("reconstruct", volume[0], "-o", tmp_path / "out.npy", *FLAGS, "--workers", 2).status == 0
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), volume[1], atol=1e-5)


def test_a_cluster_that_loses_a_worker(volume, tmp_path, lti_command):
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address, local = cluster.scheduler_address, ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        worker = ["dask", "worker", address, *local, "--no-dashboard", "--no-nanny", "--nthreads", 1]
        with started(*worker, "--name", "doomed") as doomed, started(*worker), Client(address) as client:
            client.wait_for_workers(2, timeout=120)
            (victim,) = (key for key, info in client.scheduler_info()["workers"].items() if info["name"] == "doomed")

            def kill_at_work():
                wait_for(lambda: client.processing()[victim])
                doomed.kill()

            with ThreadPoolExecutor(1) as pool:
                killing = pool.submit(kill_at_work)
                run = lti_command("reconstruct", volume[0], "-o", tmp_path / "out.npy", *FLAGS, "--scheduler", address)
                killing.result()
    assert run.status == 0
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), volume[1], atol=1e-5)


@pytest.mark.parametrize(("lost", "cause"), [("scheduler", "lost the connection"), ("workers", "has no worker")])
def test_a_cluster_that_is_lost_ends_the_run_in_one_line(volume, tmp_path, refused, monkeypatch, caplog, lost, cause):
    import dask
    from distributed import LocalCluster

    from lti.io.zarr_writer import ZarrWriter

    monkeypatch.setattr("lti.volume.cluster._PATIENCE_SECONDS", 2)
    monkeypatch.setattr("lti.volume.cluster._WORKER_PATIENCE_SECONDS", 1)
    write = ZarrWriter.write
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "2s"})  # Or closing it takes half a minute.
    with impatient, LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:

        def write_and_lose(writer, *arguments):
            write(writer, *arguments)
            cluster.sync((cluster.scheduler if lost == "scheduler" else cluster.workers[0]).close)

        monkeypatch.setattr(ZarrWriter, "write", write_and_lose)
        flags = [*FLAGS[:4], "--method", "fbp", "--scheduler", cluster.scheduler_address]
        line = refused("reconstruct", volume[0], "-o", tmp_path / "out.zarr", *flags)
    assert cause in line
    assert "finished slices are kept" in line
    assert lost == "scheduler" or "waiting 1 s" in caplog.text


def test_a_resumed_run_repeats_no_batch_for_its_report(volume, tmp_path, lti_command, monkeypatch):
    run, firsts = Plan.run, []

    def interrupted_once(plan, scan):
        firsts.extend(block.slices.start for block in plan.blocks[:1])
        if firsts == [0, 8, 16]:
            raise KeyboardInterrupt
        return run(plan, scan)

    monkeypatch.setattr(Plan, "run", interrupted_once)
    command = ["reconstruct", volume[0], "-o", tmp_path / "out.zarr", *FLAGS[:4], "--method", "fbp", "--slices", "0:24"]
    pictures = []
    for status in (130, 0, 0):
        assert lti_command(*command, "--report", tmp_path / "r.html").status == status
        pictures += [] if status else [re.findall(r'src="(.*?)"', (tmp_path / "r.html").read_text("utf-8"))]
    assert firsts == [0, 8, 16, 16, 0, 8, 16]
    assert pictures[0] == pictures[1]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system has no CPU affinity")
def test_workers_share_only_the_cpus_that_the_process_may_use(monkeypatch):
    from lti.volume.cluster import threads_for_each

    monkeypatch.setattr(os, "cpu_count", lambda: 4096)
    assert threads_for_each(1) <= len(os.sched_getaffinity(0))
