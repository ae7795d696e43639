"""``lti demo``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lti.cli.console import plain, progress_shown
from lti.cli.flags import Force


def demo(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where to write.")] = Path("lti-demo"),
    force: Force = False,
) -> None:
    """Simulate a slice's scan and a cone beam's, reconstruct them, and write a picture."""
    picture, scan, cone = output / "demo.png", output / "scan.h5", output / "cone.h5"
    from lti.evaluation.demo import run_demo
    from lti.io.authorship import Kind
    from lti.io.outputs import claiming

    outputs = [(picture, Kind.SHEET), (scan, Kind.SCAN), (cone, Kind.SCAN)]
    with claiming(outputs, force=force) as claim, progress_shown():
        claim.check()
        errors = run_demo(picture, scan, cone)
    print("Ellipses at 128x128 and ellipsoids at 16x64x64, seen over 100 degrees with 1% noise. Relative error:")
    for method, error in errors.items():
        print(f"  {method:<14}{error:.3f}")
    print(plain(f"wrote {picture}, {scan} and {cone}"))
