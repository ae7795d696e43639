"""How a cascade is run. It is stored with the weights, so that a model keeps its images."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """A stage is some data steps and one pass through a network."""

    resolution: int = 128
    """Pixels across an object in training. The whole shapes of a larger image are inferred at this size."""
    stages: int = 6
    """For whole shapes."""
    data_steps: int = 8
    averaged_stages: int = 4
    """The whole shapes are the mean of these last stages."""
    averages_mirrors: bool = True
    """A single slice's whole shapes are the mean over four mirror images in every stage."""
    detail_stages: int = 3
    """At each finer resolution but the last."""
    last_stages: int = 2
    """On the scan's own pixels, if those are finer than ``resolution``."""
    last_stages_in_support: int = 4
    """Coarse pixels blur an object that ends at a given support, and its edge takes more stages to restore."""
    detail_data_steps: int = 4
    refinement_share: float = 0.5
    """How far the image moves towards its refinement by TV. Their errors partly cancel."""
    narrow_arc_deg: float = 60.0
    """The wedge of a narrower arc fills slowly, so its start and its refinement are longer."""
    reach: int = 4
    """Slices further away than this change a linked slice by under 1%."""
    coarse_doubt: float = 0.0
    """For a model that does not carry it itself: the least share of a coarser image's expected error that stays."""
