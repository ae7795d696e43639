"""How soon the command answers, beside importing torch."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from scripts.benchmarks._timing import fastest


def run() -> Iterator[dict[str, Any]]:
    commands = (["-m", "lti", "--help"], ["-c", "import torch"])
    works = (partial(subprocess.run, [sys.executable, *words], capture_output=True, check=True) for words in commands)
    helped, imported = fastest(*works)
    yield {"lti --help, s": helped, "import torch, s": imported, "ratio": helped / imported}
