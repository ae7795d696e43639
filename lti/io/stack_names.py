"""How Etomo and AreTomo name the stacks of one data set, and the files beside them."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

from lti.io.lazy import reading

Stage = Literal["raw", "prealigned", "aligned"]

_ENDING = re.compile(r"(?:_(?:3dfind|ctfcorr|erase|filt))?_(ali)$|_(preali)$|_(?:st|fixed|orig|evn|odd)$")
_STAGES: dict[str, Stage] = {"ali": "aligned", "preali": "prealigned"}


class StackName(NamedTuple):
    """In lower case."""

    stem: str
    data_set: str
    stage: Stage


def stack_name(path: Path) -> StackName:
    """Etomo marks the stage by the suffix (ts.preali), or in newer versions by the name (ts_preali.mrc)."""
    stem = path.stem.lower()
    ending = _ENDING.search(stem)
    mark = (ending and (ending[1] or ending[2])) or path.suffix.lower()[1:]
    return StackName(stem, _ENDING.sub("", stem), _STAGES.get(mark, "raw"))


def siblings(path: Path, names: list[str]) -> list[Path]:
    """Those of the named files that lie beside ``path``, in any case of letters."""
    with reading(path):
        files = {file.name.lower(): file.name for file in path.absolute().parent.iterdir()}
    return [path.with_name(files[name]) for name in dict.fromkeys(map(str.lower, names)) if name in files]
