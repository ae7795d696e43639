"""Objects to train and test on, and their simulated scans."""

from collections.abc import Callable

import numpy as np

from lti.core.errors import InputError
from lti.phantoms import features, fixed, holes, materials, shapes

Family = Callable[[np.random.Generator, int], np.ndarray]
"""Draws one square object of the given size."""

FAMILIES: dict[str, Family] = {
    "ellipses": shapes.ellipses,
    "polygons": shapes.polygons,
    "shapes": shapes.shapes,
    "circle-triangle": shapes.circle_triangle,
    "holes": holes.holes,
    "discs": holes.discs,
    "textures": materials.textures,
    "porous": materials.porous,
    "layers": materials.layers,
    "separate-ellipses": features.separate_ellipses,
    "separate-blobs": features.separate_blobs,
    "nested": features.nested,
    "letters": fixed.letters,
    "shepp-logan": fixed.shepp_logan,
    "disc": fixed.disc,
}


def family(name: str) -> Family:
    if name not in FAMILIES:
        raise InputError(f"unknown phantom {name!r}: choose from {', '.join(FAMILIES)}")
    return FAMILIES[name]
