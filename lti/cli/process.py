"""How the command behaves as a process: its threads and memory, its output's encoding, and signals."""

import codecs
import gc
import io
import os
import signal
import sys
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Idle threads spin for milliseconds by default, and so starve another command on the same cores. These let them spin
# for about as long as waking a thread takes.
_OPENMP_SPIN = {"GOMP_SPINCOUNT": "2000", "KMP_BLOCKTIME": "0"}
_OPENBLAS_SPIN = {"OPENBLAS_THREAD_TIMEOUT": "18"}
_ASCII = {"≥": ">=", "≤": "<=", "−": "-", "‖": "||", "·": "*", "×": "x", "±": "+-", "°": " deg", "→": "->", "ℓ": "l"}


class Terminated(BaseException):
    """SIGTERM, raised as Ctrl-C is, so that half-written files are removed."""


def shorten_spinning() -> None:
    """Takes effect only before torch and NumPy are imported. The user's own settings stay."""
    for name, value in (_OPENBLAS_SPIN | ({} if "OMP_WAIT_POLICY" in os.environ else _OPENMP_SPIN)).items():
        os.environ.setdefault(name, value)


def lighten_memory_work() -> None:
    """Takes effect only before torch is imported."""
    if "torch" not in sys.modules:
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Huge pages: each new volume costs 512 times fewer faults.
        gc.set_threshold(50_000)  # Imports make a million objects, none of them garbage.


def spell_out_what_cannot_be_encoded() -> None:
    """A redirected stream on Windows has a legacy code page, which lacks Greek and most signs."""
    codecs.register_error("lti.spell", _spelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="lti.spell")


def _spelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name, simpler = unicodedata.name(character, ""), unicodedata.normalize("NFKC", character)
    if name.startswith("GREEK"):
        simpler = name.split()[-1].lower().replace("lamda", "lambda")
    simpler = _ASCII.get(character, simpler)
    return simpler if simpler.isascii() else character.encode("unicode_escape").decode(), error.start + 1


@contextmanager
def termination_raised() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handler(*_: Any) -> None:
        raise Terminated

    earlier = signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
