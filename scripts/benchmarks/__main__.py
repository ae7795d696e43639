import inspect
import pkgutil
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module
from itertools import groupby
from pathlib import Path

import torch

from lti.core.devices import chosen_device, device_memory
from lti.core.errors import InputError
from lti.evaluation.tables import markdown

NAMES = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name[0] != "_"]
USAGE = f"scripts/benchmark NAME... [--device DEVICE] [--model MODEL]  where NAME is one of {', '.join(NAMES)}"


def main(arguments: Sequence[str]) -> None:
    parser = ArgumentParser("scripts/benchmark", USAGE)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--device", default="cpu", help="A torch device, such as cuda, or auto.")
    parser.add_argument("--model", help="A shipped model's name or a file, in place of the default model.")
    given = parser.parse_intermixed_args(arguments)
    if not given.names or set(given.names) - set(NAMES):
        sys.exit(f"usage: {USAGE}")
    try:
        _run(given.names, chosen_device(given.device), given.model)
    except InputError as error:
        sys.exit(f"scripts/benchmark: {error}")


def _run(names: list[str], device: str, model: str | None) -> None:
    device_memory(device)  # Refuses a device that is not there.
    modules = [import_module(f"{__package__}.{name}") for name in names]
    keywords = {} if device == "cpu" else {"device": device}
    keywords |= {} if model is None else {"model": model}
    for name, module in zip(names, modules, strict=True):
        for key in keywords.keys() - inspect.signature(module.run).parameters:
            raise InputError(f"{name} takes no --{key}")
    if "device" in keywords:
        hardware = f" ({torch.cuda.get_device_name(device)})" if torch.device(device).type == "cuda" else ""
        print(f"On {device}{hardware}, with torch {torch.__version__}.\n")
    for module in modules:
        print(module.__doc__, flush=True)
        for title, rows in groupby(module.run(**keywords), lambda row: row.pop("table", "")):
            print(f"{title}\n{markdown(list(rows))}\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
