"""Rays that no image explains, and rings."""
