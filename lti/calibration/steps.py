"""What happens to a scan, in order.

A step looks at the scan as the steps before it left it. It yields the corrections that it accepts, and what it found.
Each is decided once, from the whole file and all its views, and then holds for any of its rows.
"""

from collections.abc import Sequence

from lti.calibration.contrast import cryo, hardening, phase, thon_rings
from lti.calibration.correction import Calibration, Step
from lti.calibration.findings import Finding
from lti.calibration.pose import angles, decision, resampling
from lti.calibration.pose.alignment import align
from lti.calibration.rays import blank, grid_bars, metal, outliers, rings, shadows
from lti.calibration.readings import air, counts, exposure, flats, photons, slab, values, wrapping

STEPS: tuple[Step, ...] = (
    # From the stored values to line integrals.
    values.refuse_a_constant,
    wrapping.unwrap_integers,
    grid_bars.leave_out_grid_bars,
    flats.divide_by_flats,
    blank.leave_out_blank_views,
    slab.read_a_slab,  # Without flats, where no view sees past the sample.
    values.divide_by_the_open_beam,  # Without flats, unless the values are line integrals already.
    counts.take_the_logarithm,
    # Rays that no image explains get weight 0, and the others lose their background.
    shadows.leave_out_shaded_views,
    blank.count_the_lost_directions,
    outliers.leave_out_outliers,
    outliers.leave_out_further_spots,
    photons.weigh_by_photons,
    air.subtract_the_background,
    angles.choose_the_unit,
    rings.remove_rings,
    air.subtract_what_stripes_hid,
    # Each view is put where the geometry expects it.
    resampling.flatten_the_detector,
    resampling.undo_recorded_shifts,
    align.align_views,  # From a file, on request, or in a tilt series.
    align.align_views_that_jump,
    # Contrast is undone on request, and otherwise warned of.
    phase.retrieve_phase,
    thon_rings.look_for_thon_rings,
    cryo.correct_the_ctf,
    # One fit gives the pose, the exposure and the hardening.
    decision.correct_the_pose,
    exposure.even_out_the_exposure,
    hardening.correct_the_hardening,
    metal.weigh_down_metal,
    angles.turn_the_slab_horizontal,  # On request.
)


def calibrated(scan: Calibration, steps: Sequence[Step] = STEPS) -> tuple[Calibration, list[Finding]]:
    findings = []
    for step in steps:
        for each in step(scan):
            if isinstance(each, Finding):
                findings.append(each)
            else:
                scan = scan.then(each)
    return scan, findings
