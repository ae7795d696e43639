"""Stripes in a sinogram, which become rings in an image."""

import numpy as np


def remove_stripes(sinograms: np.ndarray) -> np.ndarray:
    """Vo, Atwood and Drakopoulos's sorting method, for each slice. It removes stripes up to 0.5% of the detector wide.

    Their further step for dead stripes is left out: it takes the edges of a round object for stripes.
    """
    from algotom.prep.removal import remove_stripe_based_sorting

    window = max(5, sinograms.shape[-1] // 100) | 1
    return np.stack([remove_stripe_based_sorting(sinogram, window) for sinogram in sinograms]).astype(sinograms.dtype)
