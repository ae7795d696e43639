"""Directional frames, and their split into visible and invisible subbands."""

from lti.operators.frames.base import Frame, Subband, visible_subbands
from lti.operators.frames.compact_shearlet import CompactShearlet
from lti.operators.frames.curvelet import Curvelet
from lti.operators.frames.shearlet import Shearlet

__all__ = ["CompactShearlet", "Curvelet", "Frame", "Shearlet", "Subband", "visible_subbands"]
