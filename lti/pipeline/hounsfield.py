"""The attenuation of water, which Hounsfield units count from."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lti.core.errors import InputError, positive_number
from lti.core.reconstruction import segmented
from lti.pipeline.plan import Plan
from lti.pipeline.reference import TRIAL_VOXELS, image_lattice, solved
from lti.problem.source import Source
from lti.reference.views import pyramid_of

_BINS, _SMOOTHING = 200, 2.0


def water_of(given: str, source: Source, plan: Plan) -> float:
    """``auto`` is the commonest value in a coarse image of the object, which in a body is soft tissue."""
    if given != "auto":
        try:
            return positive_number("--hounsfield", float(given))
        except ValueError:
            raise InputError(f"--hounsfield takes the attenuation of water or auto, not {given!r}") from None
    stretch = image_lattice(source, plan.grid).stretch
    image = solved(plan, pyramid_of(source, plan.views, plan.region, stretch, TRIAL_VOXELS)[-1].scan).clamp_min(0)
    matter = image[segmented(image.clamp_max(image.mean() + image.std()))].numpy()
    counts, edges = np.histogram(matter, _BINS, (0, 2 * np.median(matter)))
    return float(edges[gaussian_filter1d(counts.astype(float), _SMOOTHING).argmax()] + edges[1] / 2)
