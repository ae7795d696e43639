"""A scan as an inverse problem: its noise and scale, coarser and turned copies, and withheld views."""
