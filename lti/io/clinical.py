"""The public clinical slices, split by patient."""

import os
from pathlib import Path
from typing import Literal

import numpy as np

from lti.core.errors import InputError

Split = Literal["train", "validation", "test"]

STREAMS: dict[Split, int] = {"train": 1, "validation": 2, "test": 3}
"""The first word of every random seed, so that no seed gives one split another's objects."""


def data_folder() -> Path:
    """Where the public data sets lie."""
    return Path(os.environ.get("LTI_DATA", "../shared/data"))


def split_of(patient: int) -> Split:
    """One patient in seven is for testing and one in seven for validation."""
    splits: dict[int, Split] = {3: "validation", 5: "test"}
    return splits.get(patient % 7, "train")


def clinical_slices(split: Split, source: str | None = None) -> tuple[list[np.ndarray], np.ndarray]:
    """Slices as attenuation relative to water, and the patient of each."""
    path = data_folder() / "ct" / "slices_256.npz"
    if not path.is_file():
        raise InputError(f"the clinical slices are not at {path}: set LTI_DATA to the folder that holds ct/")
    with np.load(path, allow_pickle=False) as file:
        units, patients, sources = file["hu"], file["patient"], file["source"]
    chosen = np.array([split_of(int(patient)) == split for patient in patients]) & (source is None or sources == source)
    return list((units[chosen].astype(np.float32) / 1000 + 1).clip(0)), patients[chosen]
