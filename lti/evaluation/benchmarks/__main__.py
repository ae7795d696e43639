import pkgutil
import sys
from importlib import import_module
from pathlib import Path

from lti.evaluation.tables import markdown

NAMES = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name[0] != "_"]

if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"usage: scripts/benchmark NAME...  where NAME is one of {', '.join(NAMES)}")
    for name in sys.argv[1:]:
        module = import_module(f"{__package__}.{name}")
        print(f"{module.__doc__}\n\n{markdown(list(module.run()))}\n", flush=True)
