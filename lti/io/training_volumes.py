"""The public 3D volumes, split into those that train a model and those that score it."""

import numpy as np

from lti.core.errors import InputError
from lti.io.clinical import data_folder

TRAINING_VOLUMES: tuple[str, ...] = ("berea", "electrode", "fly", "head_phantom", "nerve", "trabecular")
TRAINING_VOLUMES += ("abdomen", "chest", "medulla_a", "medulla_b", "sand", "stent", "tooth")
FURTHER_VOLUMES: tuple[str, ...] = ("battery_separator", "carbon_felt", "cathode_nmc", "cathode_nrel", "nuclei")
FURTHER_VOLUMES += ("sand_grey", "woven_composite", "aorta_ct", "lung_ct", "brain_vessels_ct", "skull_phantom")
FURTHER_VOLUMES += ("brain_mri_gd", "brain_mri_stroke", "macaque_mri", "electrode_coarse")
"""For training too. No shipped model has seen them."""
WHOLE_OBJECTS: tuple[str, ...] = ("abdomen", "aorta_ct", "brain_mri_gd", "brain_mri_stroke", "chest", "fly")
WHOLE_OBJECTS += ("head_phantom", "lung_ct", "macaque_mri", "skull_phantom", "tooth", "brain_vessels_ct")
"""Those of them that have an outline of their own, and are no material that could go on."""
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
