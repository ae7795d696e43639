"""Batches on a Dask cluster. Data travel with the tasks, so workers need lti but no access to the files."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import dask
import torch
from dask.system import cpu_count
from distributed import Client, KilledWorker, LocalCluster, get_worker, wait
from distributed.comm import CommClosedError

from lti.core.devices import take_own_gpu
from lti.core.errors import InputError
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.registry import METHODS, Method, added_methods
from lti.volume.batches import Batch, Runner, Work

_PATIENCE_SECONDS = 15
_WORKER_PATIENCE_SECONDS = 60
_POLL_SECONDS = 2

_log = logging.getLogger(__name__)


@contextmanager
def cluster_runner(workers: int | None, scheduler: str | None, device: str = "cpu") -> Iterator[Runner]:
    """``workers`` local processes that share the GPUs, or the running cluster at the address ``scheduler``."""
    with ExitStack() as stack:
        prepare = None
        # Dask logs a traceback for each lost connection, and what matters of them is raised.
        for logger in map(logging.getLogger, ("distributed", "distributed.client", "tornado.application", "asyncio")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        stack.enter_context(dask.config.set({"distributed.comm.timeouts.connect": f"{_PATIENCE_SECONDS}s"}))
        if workers is not None:
            prepare = partial(_take_own_share, threads_for_each(workers), device)
            torch.cuda.empty_cache()  # What the planning left there is the workers' now.
            # Even without a dashboard Dask would take port 8787, and warn if another run has it.
            no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            quiet = {"scheduler_kwargs": no_dashboard, "silence_logs": logging.CRITICAL}
            local = LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", memory_limit=0, **quiet)  # type: ignore[arg-type]
            client = stack.enter_context(Client(stack.enter_context(local)))
        else:
            try:
                client = stack.enter_context(Client(scheduler, timeout=_PATIENCE_SECONDS))
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach --scheduler {scheduler}: {error}") from error
        yield partial(_run, client, prepare)


def threads_for_each(workers: int) -> int:
    """Dask counts the CPUs within this process's affinity and its container's quota."""
    return max(1, cpu_count() // workers)


def _run(
    client: Any, prepare: Callable[[], None] | None, plan: Work, batches: Iterable[Batch]
) -> Iterator[tuple[Batch, Reconstruction]]:
    waiting = iter(batches)
    running: dict[Any, Batch] = {}
    address = client.scheduler.address
    while True:
        with _lost_scheduler_named(client, address):
            room = 2 * _worker_threads(client, address) - len(running)
        for batch in islice(waiting, max(room, 0)):
            with _lost_scheduler_named(client, address), warnings.catch_warnings():
                # Data inside the task, unlike scattered data, survive the loss of a worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                work = plan.for_block(batch.block), batch.scan, prepare, added_methods()
                task = client.submit(_reconstruct, *work, pure=False)
            running[task] = batch
        if not running:
            return
        with _lost_scheduler_named(client, address), suppress(TimeoutError):
            wait(list(running), _POLL_SECONDS, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            try:
                with _lost_scheduler_named(client, address):
                    part = future.result(_WORKER_PATIENCE_SECONDS)
            except TimeoutError:  # Its worker was lost with the result, and it will be run again.
                continue
            except KilledWorker:
                raise InputError("workers keep dying on one batch, most often for lack of memory: use fewer") from None
            yield running.pop(future), part


def _worker_threads(client: Any, address: str) -> int:
    """At least one: where there is none, it says so and waits for a while."""
    deadline = None
    while not (threads := sum(client.nthreads().values())):
        if deadline is None:
            deadline = time.monotonic() + _WORKER_PATIENCE_SECONDS
            _log.warning("the cluster at %s has no worker: waiting %d s for one", address, _WORKER_PATIENCE_SECONDS)
        if time.monotonic() > deadline:
            raise InputError(f"--scheduler {address} has no worker: start one with dask worker")
        time.sleep(_POLL_SECONDS / 4)
    return threads


@contextmanager
def _lost_scheduler_named(client: Any, address: str) -> Iterator[None]:
    """Which error Dask raises depends on the moment of the loss."""
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise InputError(f"lost the connection to the scheduler at {address}") from error


def _take_own_share(threads: int, device: str) -> None:
    """Of this machine. A local cluster names its workers 0, 1 and so on, and a restarted one keeps its name."""
    torch.set_num_threads(threads)
    take_own_gpu(device, int(get_worker().name))


def _reconstruct(plan: Any, scan: Scan, prepare: Callable[[], None] | None, added: dict[str, Method]) -> Reconstruction:
    METHODS.update(added)
    if prepare:
        prepare()
    return plan.run(scan)
