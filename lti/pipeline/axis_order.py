"""Whether a stack holds sinograms or projections, where the number of angles does not say."""

from collections.abc import Callable

from lti.calibration.pose.fit import CoarseFit
from lti.core.errors import InputError
from lti.core.scan import Scan
from lti.io.axes import changes_only_along, keeps_mass_along
from lti.io.recording import PROJECTIONS, SINOGRAMS, Axes, Recording
from lti.problem.source import Source
from lti.region.growth import fit_growth

_CLEARLY_BETTER = 0.85
_CLEAR_GROWTH = 3.0


def better_order(recording: Recording, angle_count: int | None, opened: Callable[[Axes], Source]) -> Axes | None:
    """The other order than the format's usual one, if the data clearly fit better that way."""
    shape, usual = recording.data.shape, recording.usual_axes
    is_open = len(shape) == 3 and min(shape) > 1 and (angle_count is None or shape[0] == shape[1] == angle_count)
    if not is_open or recording.axes or recording.is_tilt_series:
        return None
    other = SINOGRAMS if usual == PROJECTIONS else PROJECTIONS
    if changes_only_along(recording, other.index("angle")):  # No fit can tell, since a few equal views fit an image.
        return other
    if keeps_mass_along(recording, usual.index("angle")) or changes_only_along(recording, usual.index("angle")):
        return None
    try:
        scans = [opened(axes).overview for axes in (usual, other)]
    except InputError:
        return other if keeps_mass_along(recording, other.index("angle")) else None
    # A wide coarse image fits a slab either way, but only its views' levels grow with the tilt.
    growths = [_growth(scan) for scan in scans]
    if max(growths) > max(_CLEAR_GROWTH, 2 * min(growths)):
        return other if growths[1] > growths[0] else None
    own, rival = (CoarseFit.of(scan, has_backgrounds=True) for scan in scans)
    if own is None or rival is None:
        return other if keeps_mass_along(recording, other.index("angle")) else None
    return other if rival.misfit < _CLEARLY_BETTER * own.misfit else None


def _growth(scan: Scan) -> float:
    growth = fit_growth(scan.sinogram.numpy().mean(0, dtype=float), scan.geometry.sweep_deg, with_offset=True)
    return growth.secant_fit_snr if growth and growth.path > 0 else 0.0
