"""``OUT.partial``: the folder in which a run works, and from which an interrupted one goes on.

lti removes only its own entries there, and the folder itself once it is empty.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lti.core.atomic import disk_errors
from lti.core.errors import InputError


def partial_folder(output: Path) -> Path:
    return output.with_name(output.name + ".partial")


@contextmanager
def progress_folder(output: Path, job: str) -> Iterator[Path]:
    """Yields a folder that is empty, unless ``job`` left it. It outlives a failure once a part is marked as done."""
    partial = partial_folder(output)
    progress = partial / ".lti-progress"
    record = progress / "job"
    is_kept = False
    try:
        with disk_errors(output):
            if progress.exists() and not (job and record.is_file() and record.read_text() == job):
                shutil.rmtree(progress)
            if not progress.exists():
                progress.mkdir(parents=True)
                record.write_text(job)
            yield progress
    except BaseException as error:
        is_kept = bool(job) and any(progress.glob("*.done"))
        if is_kept and isinstance(error, InputError):
            raise InputError(f"{error} (the finished slices are kept in {partial})") from error
        raise
    finally:
        if not is_kept:
            with suppress(OSError):
                forget_job(progress)
                shutil.rmtree(progress)
                partial.rmdir()


def forget_job(progress: Path) -> None:
    """Comes before anything leaves the folder, so that a run which is killed then is not taken up."""
    (progress / "job").unlink(missing_ok=True)
