"""A longer tv beside DeepInverse, on the objects of ``field``. Both minimise the same, at the weight tuned for tv."""

from collections.abc import Iterator
from typing import Any

from scripts.benchmarks import field
from scripts.benchmarks._contenders import DEEPINVERSE, LONGER_TV, TV


def run() -> Iterator[dict[str, Any]]:
    for dataset in field.MODELS:
        factor = field.tuned(dataset, [TV])[TV]
        yield from field.scored(dataset, [(LONGER_TV, factor), (DEEPINVERSE, factor)])
