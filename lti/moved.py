"""Modules that an earlier release had elsewhere. Importing the old name gives the new module's contents."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TO_CALIBRATION = (
    "air bad_rays bad_views collimator counts ground offset opposite photons rays sheet_values stripes wrapping"
)
MOVED: dict[str, tuple[str, ...]] = {
    "lti.io.conversion": ("lti.calibration.conversion",),
    "lti.io.scan_file": ("lti.pipeline.load",),
    "lti.methods.auto": ("lti.pipeline.choose",),
    "lti.methods.cascade.practice": ("lti.methods.cascade.replay",),
    "lti.methods.mesh_solvers": ("lti.methods.mesh.solvers",),
    "lti.methods.models": ("lti.networks.selection", "lti.networks.mirrors", "lti.problem.conditions"),
    "lti.methods.options": ("lti.core.options",),
    "lti.methods.plan": ("lti.pipeline.reconstruct", "lti.pipeline.plan", "lti.pipeline.choose", "lti.pipeline.run"),
    "lti.methods.problem": ("lti.problem.problem",),
    "lti.methods.refine": ("lti.methods.cascade.refine", "lti.methods.cascade.earlier"),
    "lti.methods.result": ("lti.problem.result",),
    "lti.methods.scales": ("lti.problem.scales",),
    "lti.methods.stages": ("lti.methods.cascade.stages",),
    "lti.methods.weights": ("lti.problem.regularisation",),
    "lti.pipeline.source": ("lti.problem.source",),
    "lti.pipeline.support": ("lti.region.support",),
    **{f"lti.pipeline.{name}": (f"lti.calibration.{name}",) for name in ("align", "calibrate", "findings", "values")},
    "lti.preprocess": (),
    "lti.preprocess.alignment": (),
    "lti.preprocess.alignment.stack": ("lti.calibration.views", "lti.core.transforms"),
    "lti.preprocess.alignment.transforms": ("lti.core.transforms", "lti.calibration.resampling"),
    "lti.preprocess.outline": ("lti.methods.cascade.outline",),
    "lti.preprocess.binning3d": ("lti.problem.binning",),
    **{f"lti.preprocess.{name}": (f"lti.calibration.{name}",) for name in _TO_CALIBRATION.split()},
    **{f"lti.preprocess.{name}": (f"lti.region.{name}",) for name in ("depth", "growth")},
    **{
        f"lti.preprocess.{name}": (f"lti.problem.{name}",)
        for name in ("binning", "gaps", "hardening", "levels", "noise")
    },
    "lti.training.losses": ("lti.networks.losses",),
    "lti.training.muon": ("lti.networks.muon",),
}
RENAMED = {
    "Lesson": "TrainingBatch",
    "Practice": "ReplayBuffer",
    "bin_pixels": "bin_detector",
    "detector_noise": "noise_level",
    "merge_close_views": "merge_views",
}


class _MovedModules:
    """The finder and loader of Python's import system for the names in ``MOVED``."""

    def find_spec(self, name: str, _path: Any = None, _target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not MOVED[name]) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__]):
            vars(module).update({key: value for key, value in vars(import_module(home)).items() if key[:2] != "__"})
        vars(module).update({old: vars(module)[new] for old, new in RENAMED.items() if new in vars(module)})


def keep_old_imports_working() -> None:
    sys.meta_path.append(_MovedModules())  # type: ignore[arg-type]
