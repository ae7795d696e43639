"""Which files a run has read, so that no output replaces one, or tells where it lies."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_collectors: ContextVar[tuple[set[Path], ...]] = ContextVar("inputs", default=())


@contextmanager
def inputs_collected() -> Iterator[set[Path]]:
    """Yields a set that grows by every file and folder that is read within the block."""
    found: set[Path] = set()
    token = _collectors.set((*_collectors.get(), found))
    try:
        yield found
    finally:
        _collectors.reset(token)


def note_inputs(*paths: Path) -> None:
    for found in _collectors.get():
        found.update(paths)


def without_folders(text: str, inputs: Iterable[Path]) -> str:
    """``text`` with base names in place of the paths of these inputs, and of the files beside them."""
    folders = {folder + os.sep for path in inputs if (folder := os.path.dirname(path)).strip(os.sep)}  # noqa: PTH120
    for folder in sorted(folders, key=len, reverse=True):
        text = re.sub(rf"(?<![\w./\\]){re.escape(folder)}", "", text)
    return text


def base_name(word: str) -> str:
    """Of a word that may be a path, or end in one, as ``mesh=folder/part.vtu`` and ``-ofolder/out.tif`` do."""
    start, path = _start_and_path(word)
    return start + Path(path).name


def short_names(words: Iterable[str]) -> dict[str, str]:
    """Each word's ``base_name``, with as many of its folders as tell it from the others."""
    words = set(words)

    def shortened(word: str, parts: int) -> str:
        start, path = _start_and_path(word)
        return start + "/".join(Path(path).parts[-parts:]) if path else word

    parts = 1
    while parts < max(map(len, words), default=0) and len({shortened(word, parts) for word in words}) < len(words):
        parts += 1
    return {word: shortened(word, parts) for word in words}


def _start_and_path(word: str) -> tuple[str, str]:
    match = re.fullmatch(r"(-o(?!=)|(?:[-\w]+[=@])*)(.*[/\\].*)", word, re.DOTALL)
    return (match[1], match[2]) if match else (word, "")
