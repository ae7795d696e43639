"""The one place where findings become sentences, and where flags are named."""

from collections.abc import Iterable
from typing import Any

from lti.calibration.findings import Finding
from lti.core.errors import InputError
from lti.core.scan import HARDENING, Estimate

MEMORY_ADVICE = "bin the stack, or give --no-align"
_PARAMETERS = {
    "offset": ("detector offset", "", "--center"),
    "roll": ("detector roll", "°", "--detector-roll"),
    "tilt": ("axis tilt", "°", "--no-mend"),
    "row offset": ("detector row offset", "", "--detector-row-offset"),
    "drift": ("drift", " pixels", "--no-align"),
    "step": ("range of angles", "°", "--no-mend"),
    "angles": ("largest error of uneven angles", "°", "--no-mend"),
    "distance": ("source distance", "", "--no-mend"),
    "hardening": (HARDENING, "", "--hardening"),
}
"""Each one's label and unit, and the flag that sets it or turns its correction off."""

_NOTES = {
    "wrapped": "the {value} values had wrapped around, and were restored to {low:.0f}..{high:.0f}. {keep}",
    "flats": "the raw counts were corrected with {value} flat and {darks} dark fields, then logged.",
    "changing flats": "the flats change during the scan, so their {value} groups were interpolated. {pool}",
    "a flat for each view": "the flats change during the scan, so each view has its own. {pool}",
    "counts": "the values were read as raw counts with an open beam of {value:.5g}, and logged. {flats}",
    "dark level": "the dark level was taken as {value:.5g}, at which all views have the same mass. {darks}",
    "least integer": "the dark level was taken as {value:.5g}, the least {dtype}. {darks}",
    "inverted": "the object is dark on a ground of {value:.5g}, so the values were subtracted from that. "
    "Use --darks to give the level for a logarithm, or --values integrals to keep the values.",
    "integrals without air": "no ray is near zero, yet the values were read as line integrals. "
    "Use --values counts to log them.",
    "bright field": "no air is in view, and the values fall as the path grows with the tilt, so they were read as "
    "bright field with an open beam of {value:.4g}, of which the sheet passes {passed:.0%}, and each view's gain was "
    "evened out. {flats}",
    "dark field": "{rising}, so a level of {value:.5g} was subtracted. {units}",
    "dark field gains": "{rising}, so each view's gain was evened out. {units}",
    "relative, dark is dense": "{relative} dark in the views is taken as dense. "
    "Use --values integrals to keep the values.",
    "relative, bright is dense": "{relative} bright in the views is taken as dense. "
    "Use --values counts for the other sign.",
    "blank views": "{value} views are blocked or blank ({runs}), and were left out. {keep}",
    "shaded views": "{value} views are partly blocked ({runs}), as by a rig, and were left out. {keep}",
    "invalid rays": "{value:,} NaN or infinite values{where} were left out. Use --no-mend to refuse them.",
    "unlit rays": "{value:,} readings of dead bins or without beam{where} were left out. {keep}",
    "dead rays": "{value:,} readings of stuck bins{where} were left out. {keep}",
    "lone rays": "{value:,} lone readings far from their neighbours (zingers){where} were left out. {keep}",
    "starved rays": "{value:,} starved rays{where} were left out. {keep}",
    "barred rays": "{value:,} rays in the shadow of a grid bar{where} were left out. {keep}",
    "few photons": "the densest rays have few photons, and were weighted down. Use --no-mend to weigh all alike.",
    "air": "the air reads {value:.4g}, which was subtracted. {background}",
    "drifting air": "the air drifts between {value:.4g} and {high:.4g}, which was subtracted. {background}",
    "ends": "the level at the detector's ends, about {value:.5g}, was subtracted. {background}",
    "exposure": "the views' levels jump by {value:.2g}, as if the exposure changed, and were evened out. "
    "Use --background 0 to keep them.",
    "radians": "the angles were read as radians, which fit the data better. Use --angle-unit to set it.",
    "rings": "{value:.0%} of the pixels read too much or too little in every view, which would give rings, and were "
    "evened out. {keep}",
    "recorded shifts": "the object's recorded movements, of up to {value:.3g} pixels, were undone.",
    "no tilt axis": "no file gives the tilt axis's angle, so the volume may be a mirror image.",
    "file of the raw stack": "{value} aligns the raw stack, so only the tilt axis's angle was taken from it.",
    "file without a turn": "{value} holds no turn, so the tilt axis was taken to lie along the columns.",
    "unfit file": "{value}, so it was not used",
    "the file's note": "{value}",
    "alignment file": "the views were aligned by {names}, with the axis at {value:z.1f}°{omissions}. "
    "Use --align to find the alignment anew, or --no-align to keep the views.",
    "aligned": "{moves}, so each view was moved once. Use --no-align to keep them.",
    "steady views": "the views are steady, so --align moved none.",
    "masses": "the views' masses differ by {value:.1%}, and were evened out. Use --no-align to keep them.",
    "phase": "Paganin's filter was applied with --phase {value:.3g}, or {pixels:.3g} pixels.",
    "delta over beta": "at the file's energy and distance, δ/β is then {value:.0f}.",
    "no fringe": "the air beside the object shows no fringe, so --phase auto left the views as they are.",
    "CTF": "the CTF was corrected for {value:.3g} µm of underfocus at {voltage:g} kV, with an amplitude contrast of "
    "{amplitude:g}. At positive tilts the {hand}",
    "astigmatism": "astigmatism is not corrected, which costs detail under {value:.2g} Å.",
    "dose": "the views were weighted for a dose of {value:.4g} electrons per Å² in all, {order}. "
    "Use --dose 0 if the stack is weighted already.",
    "sense": "the opposite sense of rotation fits, so the angles were negated. --no-mend keeps them.",
    "offset": "the axis was found at bin {centre:.2f} (±{bins:.2f}, from {origin}), which is a detector offset of "
    "{value:.4g}. Use --center or --detector-offset to set it.",
    "open axis": "{undetermined}. It stays {given:g}. If you know the axis, give --center.",
    "hardening": "beam hardening was found, and the longest path was lengthened by {share:.0%}, as by "
    "--hardening 0,1,{value:.3g}. Use --hardening none to keep the values.",
    "dense rays": "some rays are {value:.1f} times as dense as most, as through metal, and were weighted down. "
    "Use --no-mend to weigh all alike.",
    "turned horizontal": "{value:z.1f}° was subtracted from the angles, so that the sample lies level.",
}
_WARNINGS = {
    "negative object": "the object is below zero throughout. If it should be above, give --values counts.",
    "unknown open beam": "no air is in view, so the open beam is unknown and the image's level with it. Give --flats.",
    "guessed transmission": "no air is in view, and values from 0 to 1 were read as transmission {guess}",
    "guessed integrals": "no air is in view, and values from 0 to 1 were read as line integrals {guess}",
    "lost directions": "{views} blocked or blank views leave {value:.0f}° more of the directions missing.",
    "metal": "{value:.1%} of the rays are starved, as behind metal, and were left out. "
    "The dense parts are too faint in the image, and what lies beside them is unreliable.",
    "few degrees": "the angles span only {value:.3g}, and were taken as degrees. Set --angle-unit.",
    "jumps": "the object moves from view to view. The views were aligned, which leaves the volume's place open and "
    "may leave some blur. Use --align to accept that, or --no-align to keep them.",
    "fringes": "the air beside the object is brighter than the open beam, as in propagation phase contrast, so every "
    "edge has a fringe. Use --phase auto to remove them, or --phase 0 to keep them.",
    "length of water": "no air shows the length for --phase auto, so that of water was taken. It blurs denser matter.",
    "Thon rings": "the views show Thon rings, so the microscope's CTF inverts some detail and gives every edge a "
    "halo. Give --defocus, or --defocus 0 if the stack is corrected already.",
    "the file's warning": "{value}",
    "rough axis": "the axis is off centre, and these views fix its place only to ±{value:.1f} bins. Give --center.",
    "assumed axis": _NOTES["open axis"],
    "misplaced axis": "{origin} put the rotation axis {value:.1f} bins (±{bins:.1f}) from its given place. "
    "Try --center auto.",
    "changing object": "views that repeat a direction differ by {value:.0%}, so the object changes or moves during "
    "the scan, and the image blends its states. Use --time-steps N for a volume of each, or --arc for one.",
    "explained": "{cause}. That takes a coarse image's misfit from {value:.1%} to {left:.1%}.",
    "unexplained": "no image fits these data: a coarse one misses them by {value:.0%}, and the cause is unknown. "
    "Compare what lti info shows with what you know of the scan.",
}
CAUSES = {
    **dict.fromkeys(("counts", "inverted", "bright field"), "the values fit better as counts. Try --values counts"),
    **dict.fromkeys(("blank views", "shaded views"), "some views disagree with the rest ({runs}). {calibrate}"),
    **dict.fromkeys(("air", "drifting air"), "empty space does not read zero. Try --background auto"),
    "exposure": "the exposure changes from view to view. Give --flats, or scale the views alike",
    "radians": "the angles fit better as radians. Try --angle-unit rad",
    "rings": "the sinogram has stripes. {calibrate}",
    "jumps": "the object moves from view to view. Try --align",
    "sense": "the opposite sense of rotation fits better. Negate the angles, with --angles",
    **dict.fromkeys(_PARAMETERS, "{statement}. {calibrate}"),
    "offset": "the rotation axis is off centre: {statement}. Check --center. {calibrate}",
}
"""What to say of a correction that was not applied."""
_REFUSALS = {
    "constant": "{path} holds no scan, as every value is {value:g}",
    "invalid sinogram": "{path} holds {value:,} NaN or infinite values, the first at view {view}, bin {column}",
    "invalid stack": "{path} holds {value:,} NaN or infinite values, the first at slice {row}, view {view}, "
    "bin {column}",
    "other fields": "flat or dark fields have (slices, bins) {value}, the scan {own}",
    "dark flats": "the flat fields are no brighter than the dark ones: check --flats, --darks and --values",
    "no counts": "the detector's ends read zero or less, so these are no counts: check --values",
    "counts or integrals": "no air is in view, and values from 0 to 1 fit alike as transmission and as line "
    "integrals: give --values counts or --values integrals",
    "curved without a source": "--curved is for a fan or a cone with --source-origin and --source-detector",
    "wide arc": "--curved takes bins up to {widest}° from the central ray, and these reach {value:.0f}°: "
    "give --detector-spacing as a length along the arc",
    "curved vectors": "vectors describe a flat detector, so --save-geometry does not go with --curved",
    "no stack to align": "--alignment is for a stack of views, and {path} holds an array of shape {value}",
    "two alignments": "--alignment gives the alignment, and --align or --no-align contradicts it: give one of them",
    "too small to align": "--align needs {value} views and {bins} bins",
    "no length": "--phase auto needs air beside the object, or a file's energy and distance: give a length",
    "long phase": "--phase {given} is {value:,.0f} pixels: give it in the unit of the detector spacing",
    "no cryo pixel": "--defocus and --dose need the pixel's size, and {value:.3g} Å is none of a cryo series: "
    "give --detector-spacing in mm, such as 2e-7 for 2 Å",
    "no tilt series": "--defocus and --dose are for a tilt series: a parallel beam about one axis",
    "no doses": "--dose auto needs an .mdoc with the doses beside the stack: give the dose of one view",
    "no tilt": "the data cannot determine the axis tilt: give --axis-tilt a number",
    "no axis": "{undetermined}: give --detector-offset or --center a number",
    "no slab": "--level needs a flat sample that fills the views of a tilt series, and these show none",
    "many time steps": "--time-steps {value} leaves fewer than 3 of the {views} views for each step",
}
_PHRASES = {
    "keep": "Use --no-mend to keep them.",
    "guess": "on a guess. Set --values.",
    "pool": "Use --no-mend to take their median.",
    "flats": "Use --flats to give flat fields, or --values integrals to keep the values.",
    "darks": "Use --darks to give dark fields.",
    "background": "Use --background 0 to keep it.",
    "calibrate": "To have that corrected, leave out its flag and --no-mend, or call lti.calibrate",
    "rising": "no air is in view, and the values rise as the path grows with the tilt",
    "units": "The image is in the detector's units. Use --background 0 to keep the values, or --values counts for "
    "bright field.",
    "relative": "no air is in view, and the views' levels do not tell the sheet's own density. The image is only "
    "relative, about a mean of 0, and",
    # The orders of the doses, and what the diagnosis finds by itself.
    "filed": "in the mdoc's order",
    "outwards": "taken as outwards from the middle tilt",
    "stored": "in the stack's order",
    "order": "the views do not follow their angles. Give --angles in the order in which the views are stored",
    "range": "the views fit better over about {value:.0f}°. Check --angles",
    # Where an estimate of the axis comes from, or why there is none.
    "fit": "the scanner's fit",
    "moments": "the views' centres of mass",
    "opposite": "opposite views",
    "outline": "the object's round outline",
    "sharpness": "the sharpness of a coarse image",
    "no fit": "the scan is too small to fit, or no pose fits it",
    "no plane": "no row of the detector lies level with the source",
    "no moments": "the object is faint or leaves the detector, or its centre of mass follows no rotation",
    "no opposite": "no opposite views match",
    "no sharpest": "the object leaves the detector, and coarse images are as sharp at other offsets",
}


def sentences(findings: Iterable[Finding]) -> tuple[list[str], list[str]]:
    """The notes, which say what was assumed or corrected, and the warnings, which are reasons to distrust the image."""
    notes, warnings = [], []
    for finding in findings:
        kind = finding.kind
        if finding.details.get("is_contradicted"):
            warnings.append(f"{_filled(CAUSES[kind], finding)}.")
        elif kind in _WARNINGS:
            warnings.append(_filled(_WARNINGS[kind], finding))
        elif kind not in _PARAMETERS or finding.is_applied:
            notes.append(_filled(_NOTES.get(kind, "{statement}, which was applied. {undo}"), finding))
    return notes, warnings


def refusal(kind: str, value: Any = None, **details: Any) -> InputError:
    return InputError(_filled(_REFUSALS[kind], Finding(kind, value, **details)))


def estimates(findings: Iterable[Finding]) -> tuple[Estimate, ...]:
    """The last finding of each parameter."""
    return tuple({each.kind: _estimate(each) for each in findings if each.kind in _PARAMETERS}.values())


def _estimate(finding: Finding) -> Estimate:
    numbers = map(float, (finding.details["given"], finding.value, finding.standard_error))
    return Estimate(*_PARAMETERS[finding.kind][:2], *numbers, finding.is_applied)  # type: ignore[call-arg, arg-type]


def _filled(template: str, finding: Finding) -> str:
    return template.format_map({**_PHRASES, "value": finding.value, **finding.details, **_clauses(finding)})


def _clauses(finding: Finding) -> dict[str, str]:
    """The parts of a sentence that take more than a number."""
    kind, value, details, clauses = finding.kind, finding.value, finding.details, {}
    if kind in _PARAMETERS:
        (name, unit, given, found, error, _), flag = _estimate(finding), _PARAMETERS[kind][2]
        instead = f", and not {given:.4g}{unit}" if given else ""
        clauses["statement"] = f"the data put the {name} at {found:.4g}{unit} (±{error:.2g}){instead}"
        clauses["undo"] = f"Use {flag} to {'keep the scan' if 'no-' in flag else 'set it'}."
    clauses |= {name: _PHRASES[details[name]] for name in ("origin", "order") if name in details}
    if "origin" in details:
        why = clauses["origin"] if value is None else f"they fix it only to ±{details['bins']:.1f} bins"
        clauses["undetermined"] = f"the data cannot determine the detector offset, as {why}"
    if "sampled_rows" in details:
        clauses["where"] = f" in {details['sampled_rows']} sampled rows" if details["sampled_rows"] else ""
    if "runs" in details:
        runs = [f"{run[0]:g}° to {run[-1]:g}°" if len(run) > 1 else f"{run[0]:g}°" for run in details["runs"]]
        clauses["runs"] = ", ".join(runs if len(runs) <= 6 else [*runs[:6], "…"])
    if kind == "explained":
        clauses["cause"] = _filled((_PHRASES | CAUSES)[details["cause"].kind], details["cause"])
    if kind == "alignment file":
        dark = f", less {len(details['dark'])} dark ones" if details["dark"] else ""
        local = ", without its local motion" if details["local"] else ""
        clauses |= {"names": " and ".join(details["names"]), "omissions": dark + local}
    if kind == "aligned":
        moves = [f"the views jump by {value[0]:.1f} pixels across the axis and {value[1]:.1f} along it"][
            : value.any() + 0
        ]
        if (angle := details["angle"]) is not None:
            nearest = "rows" if abs(angle % 180 - 90) < 45 else "columns"
            moves.append(f"the axis leans by {(angle + 45) % 90 - 45:z.1f}° from the {nearest}")
        clauses["moves"] = ", and ".join(moves)
    if kind == "CTF":
        why = "as the Thon rings show" if details["is_shown"] else "which the Thon rings are too faint to confirm"
        mirrored = f"left side is further from focus, {why}. By IMOD's convention the volume is then mirrored."
        clauses["hand"] = f"right side is further from focus, {why}." if details["is_right"] else mirrored
    return clauses
