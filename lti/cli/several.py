"""Several scans in one command, which pays the start-up once."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Exit

from lti.cli.console import say
from lti.core.errors import InputError

BAD_INPUT = 2
_NAME = "{name}"


def for_each_scan(*outputs: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The command gets its ``scans`` one at a time, and that one's name in place of {name} in any path."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapped(scans: list[Path], **arguments: Any) -> None:
            names = [scan.absolute().stem for scan in scans]
            if len(scans) > 1:
                _check_apart(names, [arguments[key] for key in outputs if arguments[key]])
            statuses = set()
            for scan, name in zip(scans, names, strict=True):
                own = {
                    key: Path(str(each).replace(_NAME, name))
                    for key, each in arguments.items()
                    if isinstance(each, Path)
                }
                try:
                    command(scans=[scan], **arguments | own)
                except Exit as exit:
                    statuses.add(exit.exit_code)
                except InputError as error:
                    if len(scans) == 1:
                        raise
                    say(f"lti: {scan.name} failed: {error}")
                    statuses.add(BAD_INPUT)
            if statuses:
                raise Exit(min(statuses))

        return wrapped

    return decorate


def _check_apart(names: list[str], outputs: list[Path]) -> None:
    if shared := [path for path in outputs if _NAME not in str(path)]:
        raise InputError(
            f'{len(names)} scans would all write {shared[0]}: put {_NAME} in it, as in -o "out/{_NAME}.tif". '
            "If the files are the views of one scan, give their folder"
        )
    if twice := [name for name in names if [each.casefold() for each in names].count(name.casefold()) > 1]:
        raise InputError(f"two scans are called {twice[0]}, and would write the same files: rename one")
