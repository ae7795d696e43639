"""From what a file holds to line integrals: unwrapping, flats, the logarithm, the background, photon weights."""
