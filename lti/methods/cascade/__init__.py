"""A learned completion that alternates with data steps. ``method`` runs it, and training shares ``stages``."""

from lti.methods.cascade.adaptation import adapt
from lti.methods.cascade.method import CascadeOptions, cascade, coupling, finer, has_tiles, settle
from lti.methods.cascade.setup import DEFAULT_MODEL
from lti.methods.cascade.stages import complete, network_view

__all__ = [
    "DEFAULT_MODEL",
    "CascadeOptions",
    "adapt",
    "cascade",
    "complete",
    "coupling",
    "finer",
    "has_tiles",
    "network_view",
    "settle",
]
