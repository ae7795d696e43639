"""What a release offers to programs, read from whichever lti is imported.

`python -m tests.release.surface FOLDER`, run in a checkout of a release, records it. Records are never rewritten.
"""

import dataclasses
import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path
from types import FunctionType, MethodType

import numpy as np
from omegaconf import OmegaConf
from typer.main import get_command

import lti
from lti.cli.main import app
from lti.core.resources import shipped_folder
from lti.io.load_options import LoadOptions
from lti.methods.registry import METHODS
from tests.objects import analytic, fan, parallel

FUNCTIONS = FunctionType | MethodType
MODELS = {"general": "cascade", "ct": "cascade", "discs": "cascade", "lti": "lti", "unet": "unet"}
MODELS |= {"microlocal": "microlocal"}
DISC = np.array([[0.03, 0.92, 0.92, 0, 0, 0], [-0.03, 0.3, 0.15, 0.3, 0.2, 30], [-0.03, 0.15, 0.2, -0.3, -0.3, 0]])


def located(path):
    """The object that a dotted path names."""
    module, name = path.rsplit(".", 1)
    return getattr(import_module(module), name)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, _described(p)] for p in found]


def _described(parameter):
    if parameter.default is parameter.empty:
        return None
    return re.sub(r" at 0x\w+", "", repr(parameter.default))


def members(thing):
    """Parameters of a function, or of a class and its own methods. Other attributes are None."""
    if not inspect.isclass(thing):
        return {"": parameters(thing) if callable(thing) else None}
    own = [base for base in thing.__mro__ if base.__module__.startswith("lti")]
    names = {name for base in own for name in (*vars(base), *getattr(base, "__annotations__", ())) if name[0] != "_"}
    found = {name: getattr(thing, name, None) for name in sorted(names)}
    methods = {name: parameters(member) if isinstance(member, FUNCTIONS) else None for name, member in found.items()}
    return methods if issubclass(thing, Exception) else {"": parameters(thing), **methods}


def flags():
    commands = get_command(app).commands.items()
    return {name: sorted(flag for p in each.params for flag in p.opts + p.secondary_opts) for name, each in commands}


def method_options():
    return {name: {f.name: repr(f.default) for f in dataclasses.fields(m.options)} for name, m in METHODS.items()}


def load_keywords():
    return [item.name for item in dataclasses.fields(LoadOptions)]


def config_keys():
    def keys(node, prefix=""):
        for key, value in node.items():
            yield prefix + key
            if isinstance(value, dict):
                yield from keys(value, f"{prefix}{key}.")

    folder = shipped_folder("configs")
    files = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*.yaml"))}
    return {name: sorted(keys(OmegaConf.to_container(OmegaConf.load(path)))) for name, path in files.items()}


def image(name, model=None):
    """A method's or a model's answer to a fixed scan. Large and turned cases reach the code that rescales."""
    if name in METHODS:
        scan = analytic(fan(np.linspace(-20, 80, 26), 32), 32, noise=0.01)[1]
        return lti.reconstruct(scan, name, iterations=6).image.numpy()
    name = name.removeprefix("model ")
    size = 200 if name == "general" else 64
    geometry = parallel(np.linspace(-20, 70, 31), size)
    scan = analytic(geometry, size, noise=0.003, **({"table": DISC} if name == "discs" else {}))[1]
    if name == "microlocal":
        return lti.microlocal_steps(scan, model=model or name).wavefront[0].sum(0).numpy()
    return lti.reconstruct(scan, MODELS[name], model=model or name).image.numpy()[:: size // 64, :: size // 64]


IMAGES = [*(name for name in METHODS if name not in MODELS.values()), *(f"model {name}" for name in MODELS)]


def record(folder):
    root = Path(lti.__file__).parents[1]
    pages = [path.read_text("utf-8") for path in [root / "README.md", *sorted(root.glob("docs/*.md"))]]
    examples = [code for page in pages for code in re.findall(r"```python\n(.*?)```", page, re.S)]
    shell = [
        line for page in pages for block in re.findall(r"```sh\n(.*?)```", page, re.S) for line in block.split("\n")
    ]
    imports = [re.findall(r"from (lti\S*) import (.*)", code) for code in examples]
    paths = {f"{module}.{name}" for found in imports for module, names in found for name in names.split(", ")}
    for path in shipped_folder("configs").rglob("*.yaml"):
        paths.update(re.findall(r"_target_: (lti\S*)", path.read_text("utf-8")))
    # These the manual names in its prose.
    paths.update(f"lti.methods.{name}" for name in ("plan.make_plan", "scales.canonical", "registry.Method"))
    paths.update(f"lti.methods.{name}" for name in ("tv.rough_tv", "tv.automatic_weight", "models.scan_conditions"))
    paths.update(f"lti.{name}" for name in (*lti.__all__, "problem.regularisation.automatic_weight"))
    surface = {
        "signatures": {path: members(located(path)) for path in sorted(paths)},
        "flags": flags(),
        "options": method_options(),
        "load": load_keywords(),
        "configs": config_keys(),
        "examples": examples,
        "commands": [line for line in shell if line.startswith("lti ")],
    }
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface.items())
    (folder / "surface.json").write_text("{\n" + lines + "\n}\n")
    np.savez_compressed(folder / "images.npz", **{name: image(name).astype(np.float32) for name in IMAGES})


if __name__ == "__main__":
    record(Path(sys.argv[1]))
