"""``lti demo``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lti.cli.console import plain, progress_shown
from lti.core.atomic import check_writable


def demo(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where to write.")] = Path("lti-demo"),
) -> None:
    """Simulate a scan, reconstruct it, and write a picture."""
    picture, scan = output / "demo.png", output / "scan.h5"
    check_writable(picture)
    from lti.evaluation.demo import run_demo

    with progress_shown():
        errors = run_demo(picture, scan)
    print("Overlapping ellipses, 128x128, views within 50 degrees of upright, 1% noise. Relative error:")
    for method, error in errors.items():
        print(f"  {method:<9}{error:.3f}")
    print(plain(f"wrote {picture} and {scan}"))
