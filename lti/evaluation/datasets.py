"""Test cases: simulated objects, clinical slices, a user's images, and real scans cut to an arc."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.core.errors import InputError, finite_number, positive_count, positive_number
from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.geometry3d import as_3d
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.evaluation.volumes import MATERIALS, scan_material, standard_geometry
from lti.io.clinical import STREAMS, Split, clinical_slices, data_folder
from lti.io.objects import read_objects, split_objects
from lti.io.training_volumes import TRAINING_VOLUMES, UNSEEN_VOLUMES, public_volume
from lti.phantoms import FAMILIES
from lti.phantoms.pictures import Pictures
from lti.phantoms.simulate import OVERSAMPLING, measure
from lti.phantoms.specimens import RealVolumes
from lti.pipeline.load import load
from lti.pipeline.reconstruct import reconstruct

TEACHING_DISCS = ("ta", "tb", "tc", "td")
_WITH_MASK = ("discs", "holes", "disc")
_FULL_SCANS: dict[str, tuple[str, dict[str, Any]]] = {
    "tooth": ("tooth/tooth.h5", {"slices": "0"}),
    "walnut": (
        "walnut/walnut_sinogram.png",
        {
            "angles": "0:357",
            "source_origin": 110,
            "source_detector": 300,
            "detector_spacing": 0.35,
            "detector_offset": 0.27,
        },
    ),
}
_CHALLENGE_ARCS = (90, 80, 70, 60, 50, 40, 30)
"""Of the levels 1 to 7."""
_CONE_WALNUT = "walnut_cone"
REAL = ("teaching", "challenge", *_FULL_SCANS, _CONE_WALNUT)


@dataclass(frozen=True)
class Setting:
    """One data set seen by one scanner. Real scans keep their own size, views and noise."""

    dataset: str
    size: int = 128
    arc: float = 100
    noise: float = 0.01
    views: int | None = None
    """One a degree, if left out."""
    bins: int | None = None
    spacing: float = 1.0
    centre: float = 0
    fan: bool = False
    scanner: str = "slices"
    """Or a 3D one: cone, laminography, tomosynthesis or dual-axis. All but the first scan a plate."""
    tilt: float = 40
    """Of the axis, in laminography."""

    def __post_init__(self) -> None:
        Grid((self.size, self.size))
        if not (0 < finite_number("arcs", self.arc) <= 360 and 0 <= finite_number("noises", self.noise) <= 1):
            raise InputError(f"arcs lie in (0, 360] and noises in [0, 1], not {self.arc} and {self.noise}")
        if self.scanner != "slices":
            standard_geometry(self.scanner, np.zeros(1), self.size, self.tilt)
            names = ", ".join(known := (*MATERIALS, *TRAINING_VOLUMES, *UNSEEN_VOLUMES, _CONE_WALNUT))
            if self.dataset not in known and not Path(self.dataset).exists():
                raise InputError(f"the 3D data set {self.dataset!r} is neither a volume's file nor one of {names}")
        elif self.dataset not in (*FAMILIES, "ct", "head", *REAL) and not Path(self.dataset).exists():
            names = ", ".join((*FAMILIES, "ct", "head", *REAL))
            raise InputError(f"the data set {self.dataset!r} is neither a folder of images nor one of {names}")

    def geometry(self) -> Geometry:
        views = positive_count("views", self.views or round(self.arc) + 1)
        angles = self.centre + np.linspace(-self.arc / 2, self.arc / 2, views)
        if self.scanner != "slices":
            angles = angles if self.arc < 360 else np.arange(views) * 360 / views
            return standard_geometry(self.scanner, angles, self.size, self.tilt)
        bins = self.bins or int(1.43 * self.size / positive_number("spacing", self.spacing)) | 1
        if self.fan:
            return FanBeam(
                angles, bins, 1.35 * self.spacing, source_origin=5.4 * self.size, source_detector=7.29 * self.size
            )
        return ParallelBeam(angles, bins, self.spacing)


class Case(NamedTuple):
    scan: Scan
    truth: Tensor
    mask: Tensor | None = None
    has_values: bool = True
    """False where only the mask is known."""
    noise: float | None = None
    """The standard deviation that was added, in a simulation."""
    inside: tuple[slice, ...] = ()
    """The part of the image that is scored, if not all: that within a plate."""


def cases(setting: Setting, split: Split, count: int) -> list[Case]:
    """Real scans have no validation cases. For them ``count`` is the number of start angles."""
    if setting.dataset == _CONE_WALNUT:
        return _cone_walnut_cases(setting, count) if split == "test" else []
    if setting.scanner != "slices":
        return [_volume_case(setting, np.random.default_rng([STREAMS[split], 0, index, 3])) for index in range(count)]
    if setting.dataset not in REAL:
        return simulated_cases(setting, split, count)
    if split != "test":
        return []
    if setting.dataset == "challenge":
        return _challenge_cases(setting.arc)
    if setting.dataset == "teaching":
        return [case for index in range(len(TEACHING_DISCS)) for case in _teaching_cases(index, setting.arc, count)]
    scan, truth = _full_scan(setting.dataset)
    span = np.ptp(scan.geometry.angles_deg) - setting.arc
    return [
        Case(scan.within(first, first + setting.arc), truth) for first in np.linspace(0, max(span, 0), count).round()
    ]


def simulated_cases(setting: Setting, split: Split, count: int) -> list[Case]:
    """The same objects for every arc, noise and size, from a random stream that training never uses."""
    rngs = [np.random.default_rng([STREAMS[split], 0, index, 1]) for index in range(count)]
    side = OVERSAMPLING * setting.size
    if setting.dataset in FAMILIES:
        objects = [FAMILIES[setting.dataset](rng, side) for rng in rngs]
    else:
        images = _pictures(setting.dataset, split)
        picked = np.unique(((np.arange(count) + 0.5) * len(images) / count).astype(int))
        objects = [Pictures(images).draw(index, rngs[0], side) for index in picked]
    fine, grid, geometry = (
        torch.from_numpy(np.stack(objects)).float(),
        Grid((setting.size, setting.size)),
        setting.geometry(),
    )
    truths, clean = measure(fine, geometry, grid, 0.0, rngs[0], max(2, round(2 * setting.spacing)))
    found = []
    for truth, sinogram, rng in zip(truths, clean.sinogram, rngs, strict=False):
        deviation = setting.noise * float(sinogram.max())
        scan = Scan(
            sinogram + deviation * torch.from_numpy(rng.standard_normal(geometry.shape, np.float32)), geometry, grid
        )
        found.append(Case(scan, truth, truth > 0.5 if setting.dataset in _WITH_MASK else None, noise=deviation))
    return found


def _volume_case(setting: Setting, rng: np.random.Generator) -> Case:
    """A real volume is cut at a random place and turn. A plate is a quarter as thick as the image is wide."""
    name = setting.dataset
    if name not in MATERIALS:
        is_public = name in (*TRAINING_VOLUMES, *UNSEEN_VOLUMES)
        volume = torch.from_numpy(public_volume(name) if is_public else read_objects(Path(name)).images)
    material = MATERIALS[name] if name in MATERIALS else RealVolumes([volume], (1.0, 1.2))
    thickness = None if setting.scanner == "cone" else setting.size // 4
    made = scan_material(material, as_3d(setting.geometry()), Grid((setting.size,) * 3), thickness, setting.noise, rng)
    return Case(made.scan, made.truth, noise=made.deviation, inside=made.inside)


def _cone_walnut_cases(setting: Setting, count: int) -> list[Case]:
    """Binned to about ``size``. The truth is FDK of the full turn."""
    scanner = {"source_origin": 210.66, "source_detector": 553.74, "detector_spacing": 0.4}
    path = data_folder() / _CONE_WALNUT / f"{_CONE_WALNUT}.npz"
    scan = load(path, geometry="cone", bin=max(1, round(256 / setting.size)), **scanner)
    truth, firsts = reconstruct(scan, "fbp").image.clamp_min(0), 1.5 * np.round(120 * np.arange(count) / count)
    return [Case(scan.within(first - setting.arc / 2, first + setting.arc / 2), truth) for first in firsts]


def _pictures(dataset: str, split: Split) -> list[np.ndarray]:
    if dataset == "head":
        # All are of one training patient, so they serve methods that learn nothing.
        heads = clinical_slices("train", source="head")[0]
        return heads[: len(heads) // 2] if split == "test" else heads[len(heads) // 2 :]
    return clinical_slices(split)[0] if dataset == "ct" else split_objects(Path(dataset))[split]


@lru_cache(maxsize=len(TEACHING_DISCS))
def teaching_scan(name: str) -> tuple[Scan, Tensor]:
    """A full teaching scan of the Helsinki challenge, and the organisers' segmentation."""
    folder = data_folder() / "htc2022"
    mask = read_objects(folder / f"htc2022_{name}_full_recon_fbp_seg.png").images[0] > 0.5
    return load(folder / f"htc2022_{name}_full.mat", hardening="none").to(torch.float32), torch.from_numpy(mask)


def _challenge_cases(arc: float) -> list[Case]:
    """The challenge's three test scans at that arc, as the organisers cut and named them."""
    if arc not in _CHALLENGE_ARCS:
        raise InputError(f"the challenge's arcs are {', '.join(map(str, _CHALLENGE_ARCS))}, not {arc:g}")
    folder, found = data_folder() / "htc2022", []
    for name in (f"htc2022_0{_CHALLENGE_ARCS.index(arc) + 1}{letter}" for letter in "abc"):
        paths = [next(folder.rglob(name + ending), None) for ending in ("_limited.mat", "_recon_fbp_seg.png")]
        if paths[0] is None or paths[1] is None:
            raise InputError(
                f"{name}_limited.mat and {name}_recon_fbp_seg.png are not both under {folder}: "
                "download the test data from doi:10.5281/zenodo.8041800, and set LTI_DATA"
            )
        truth = read_objects(paths[1]).images[0]
        mask = torch.from_numpy(truth > truth.max() / 2)
        found.append(Case(load(paths[0], hardening="none").to(torch.float32), mask.float(), mask, has_values=False))
    return found


def _teaching_cases(index: int, arc: float, count: int) -> list[Case]:
    scan, mask = teaching_scan(TEACHING_DISCS[index])
    # Starts spread over the half turn and alternate between its two sides, within one pass of the scanner.
    firsts = [round(180 * (k + index / len(TEACHING_DISCS)) / count) for k in range(count)]
    firsts = [first + 180 if k % 2 and first + 180 + arc <= 360 else first for k, first in enumerate(firsts)]
    return [Case(scan.within(first, first + arc), mask.float(), mask, has_values=False) for first in firsts]


@lru_cache(maxsize=2)
def _full_scan(name: str) -> tuple[Scan, Tensor]:
    """The truth is FBP of all the views, which favours neither TV nor a network."""
    path, keywords = _FULL_SCANS[name]
    scan = load(data_folder() / path, **keywords)
    scan = Scan(scan.sinogram.reshape(scan.geometry.shape), scan.geometry, scan.grid)
    return scan, reconstruct(scan, "fbp").image.clamp_min(0)
