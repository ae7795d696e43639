"""``lti simulate``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lti.cli.console import plain
from lti.cli.flags import GEOMETRY, Force, with_flags


@with_flags(GEOMETRY)
def simulate(
    source: Annotated[
        str,
        Argument(
            metavar="IMAGE|PHANTOM",
            help="A picture, DICOM or .npy file, or a name such as ellipses; in 3D, such as grains or plate.",
        ),
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", help="The output: .npy .csv .tif, or .h5 with the geometry and the ground truth."),
    ],
    views: Annotated[
        int | None, Option(metavar="N", help="The number of views in a range of angles, by default one per degree.")
    ] = None,
    detector_count: Annotated[
        int | None, Option(metavar="N", help="The number of bins, by default enough for the image's diagonal.")
    ] = None,
    noise: Annotated[
        float,
        Option(metavar="SHARE", help="The noise's standard deviation, as a fraction of the largest line integral."),
    ] = 0.01,
    seed: Annotated[int, Option(metavar="N", min=0, help="The random seed of the phantom and the noise.")] = 0,
    thickness: Annotated[
        int | None, Option(metavar="N", min=2, help="In 3D, make the object a wide plate that is N pixels thick.")
    ] = None,
    force: Force = False,
    *,
    described: dict[str, Any],
) -> None:
    """Simulate a scan, from a grid twice as fine as the image's. The angles default to -60:60."""
    from lti.evaluation.simulation import is_by_vectors, simulate_source
    from lti.io.authorship import Kind
    from lti.io.load_options import LoadOptions
    from lti.io.outputs import claiming
    from lti.io.scan_writer import save_simulation, simulation_paths

    options = LoadOptions(**described)
    written = simulation_paths(output, is_by_vectors(options))
    inputs = [Path(name) for name in (source, options.angles, options.vectors) if name]
    with claiming([(path, Kind.SCAN) for path in written], inputs, force) as claim:
        claim.check()
        truth, scan = simulate_source(source, options, views, detector_count, noise, seed, thickness)
        save_simulation(scan, truth, output)
    *rows, views, bins = scan.geometry.shape
    detector, beam = (
        f"{rows[0]}x{bins} pixels" if rows else f"{bins} bins",
        getattr(scan.geometry, "beam", scan.geometry.kind),
    )
    print(plain(f"wrote {' and '.join(map(str, written))}: {views} views of {detector}, {beam} beam"))
