"""Objects with an inner structure: textures, pores and layers."""

import numpy as np
from numpy.random import Generator

from lti.phantoms import outlines
from lti.phantoms.canvas import Canvas, log_uniform, positive_part


def textures(rng: Generator, size: int) -> np.ndarray:
    """Regions of smooth and grainy texture."""
    canvas = Canvas(size)
    coarse, fine = canvas.field(rng, log_uniform(rng, 0.2, 0.9)), canvas.field(rng, log_uniform(rng, 0.03, 0.15))
    canvas.image += rng.uniform(0.3, 0.7) + rng.uniform(0, 0.2) * coarse + rng.uniform(0, 0.1) * fine
    for _ in range(rng.integers(0, 9)):
        radius = rng.uniform(0.08, 0.5)
        outline = outlines.placed(outlines.blob(rng), radius, outlines.point_in_disc(rng, 0.7), rng.uniform(0, 7))
        canvas.cover(outline, rng.uniform(0, 1) + rng.uniform(-0.15, 0.15) * (fine if rng.random() < 0.5 else coarse.T))
    return _cut_out(rng, canvas)


def porous(rng: Generator, size: int) -> np.ndarray:
    """Rock, bone and foam: pores, struts and dense grains in a matrix."""
    canvas = Canvas(size)
    field = canvas.field(rng, log_uniform(rng, 0.1, 0.5), rng.choice([1, 1, 2.5]))
    if rng.random() < 0.3:
        solid = positive_part(field + (half := rng.uniform(0.2, 0.6))) - positive_part(field - half)
    else:
        solid = positive_part(field + rng.uniform(-0.3, 1.4))
    filling = rng.choice([0, 0, rng.uniform(0.1, 0.6)])
    canvas.image += filling + (1 - filling) * solid
    if rng.random() < 0.5:
        grains = positive_part(canvas.field(rng, log_uniform(rng, 0.08, 0.4)) - rng.uniform(0.6, 2.2))
        canvas.image += grains * solid * rng.uniform(-0.5, 1.2)
    return _cut_out(rng, canvas)


def layers(rng: Generator, size: int) -> np.ndarray:
    """Laminates and growth rings, straight or bent, with a few voids."""
    canvas = Canvas(size)
    if rng.random() < 0.6:
        angle = rng.uniform(0, np.pi)
        depth = canvas.x * np.cos(angle) + canvas.y * np.sin(angle)
    else:
        centre = outlines.point_in_disc(rng, 0.5)
        depth = np.hypot(canvas.x - centre[0], (canvas.y - centre[1]) * rng.uniform(0.7, 1.4)) - 1
    depth = depth + rng.choice([0, 0.03, 0.1]) * canvas.field(rng, rng.uniform(0.5, 1))
    interfaces = np.sort(rng.uniform(-1.3, 1.3, round(log_uniform(rng, 4, 24))))
    values = rng.uniform(0.15, 1, len(interfaces) + 1)
    if rng.random() < 0.4:
        values = np.resize(values[:2], len(values))
    knots = np.maximum.accumulate((interfaces[:, None] + np.array([-1, 1]) / size).ravel())
    canvas.image += np.interp(depth, knots, np.repeat(values, 2)[1:-1])
    for _ in range(rng.integers(0, 5)):
        centre = outlines.point_in_disc(rng, 0.7)
        void = outlines.placed(outlines.ellipse(rng), rng.uniform(0.03, 0.2), centre, rng.uniform(0, 7))
        canvas.cover(void, rng.choice([0, 1.3]))
    return _cut_out(rng, canvas)


def _cut_out(rng: Generator, canvas: Canvas) -> np.ndarray:
    """Give the material an outside, or now and then let it fill the image."""
    image = np.clip(canvas.image, 0, None)
    if rng.random() < 0.88:
        outer = outlines.body(rng)
        if rng.random() < 0.3:
            middle = outer.mean(0)
            shell = 1 - canvas.mask(middle + (outer - middle) * rng.uniform(0.82, 0.96))
            image += shell * (rng.uniform(0.7, 1.4) - image)
        image *= canvas.mask(outer)
    return image / max(image.max(), 1e-6)
