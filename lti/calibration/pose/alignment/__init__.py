"""Alignment of a tilt series without markers: each view's shift, and the roll of the axis."""
