"""From what a file holds to line integrals on the right geometry, and the diagnosis of a scan that no image fits."""
