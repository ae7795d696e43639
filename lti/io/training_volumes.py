"""The public 3D volumes, split into those that train a model and those that score it."""

import numpy as np

from lti.core.errors import InputError
from lti.io.clinical import data_folder

TRAINING_VOLUMES: tuple[str, ...] = ("berea", "electrode", "fly", "head_phantom", "nerve", "trabecular")
TRAINING_VOLUMES += ("abdomen", "chest", "medulla_a", "medulla_b", "sand", "stent", "tooth")
UNSEEN_VOLUMES = ("fibres", "ketton")
"""For validation."""
TEST_VOLUMES = ("embryo", "medulla_c")
"""No choice may see these. The second is from the same animal as two training volumes."""


def public_volume(name: str) -> np.ndarray:
    """With air at 0, and the brightest thousandth of the voxels at or above 1."""
    path = data_folder() / "volumes" / f"{name}.npz"
    if not path.is_file():
        raise InputError(f"the volume {name} is not at {path}: set LTI_DATA to the folder that holds volumes/")
    with np.load(path, allow_pickle=False) as file:
        volume = file["volume"].astype(np.float32)
    volume = (volume + 1000).clip(0) if volume.min() < 0 else volume  # Hounsfield units.
    return volume / np.float32(np.quantile(volume[::3, ::3, ::3], 0.999))
