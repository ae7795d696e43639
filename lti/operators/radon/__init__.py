"""The Radon transform by Joseph's method, and the pixel-driven backprojection of FBP."""

from lti.operators.radon.operator import Radon

__all__ = ["Radon"]
