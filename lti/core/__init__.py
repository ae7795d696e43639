"""The nouns of the project: scans, geometries, grids, wedges and results."""
