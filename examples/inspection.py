"""A bracket with two voids, scanned over 40° in an unknown pose, and compared with its CAD model."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import lti
from lti.report.sheet import save_sheet


def bracket(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """An angle with a bore in each leg. Lengths are in mm."""
    legs = (np.abs(x) < 10) & (np.abs(y) < 8) & (np.abs(z) < 5) & ((x < -4) | (y < -3))
    return legs & (np.hypot(x - 5, z) > 2) & (np.hypot(y - 4, z - 1) > 1.5)


grid = lti.Grid((48, 64, 64), 0.5)
fine = grid.refined(3)
points = np.stack(np.broadcast_arrays(*fine.coordinates()), -1)

# The drawing. A real one comes from a CAD program: this is the surface of a complete scan of a sound part.
round_trip = lti.ConeBeam(range(0, 360, 4), (56, 64), 1.0, source_origin=150, source_detector=300)
sound = lti.Radon(round_trip, fine)(np.float32(0.05 * bracket(*points.T).T))
lti.reconstruct(lti.Scan(sound, round_trip, grid), "fbp").save("bracket.stl")

x, y, z = (points @ Rotation.from_euler("zx", (50, 8), degrees=True).as_matrix() + (0.7, -0.4, 0.3)).T
flawed = bracket(x, y, z) & (np.hypot(np.hypot(x + 7, y + 1), z) > 1) & (np.hypot(np.hypot(x, y + 5.5), z) > 0.8)
arc = round_trip.at_angles(np.arange(-20.0, 21))
views = lti.Radon(arc, fine)(np.float32(0.05 * flawed.T)).numpy()
scan = lti.Scan(views + np.random.default_rng(0).normal(0, 0.004, views.shape).astype(np.float32), arc, grid)

result = lti.reconstruct(scan, reference="bracket.stl")
print(*result.notes, *result.changes(), sep="\n")
assert result.change is not None
volumes = {"without": lti.reconstruct(scan).image, "with the model": result.image, "change": result.change + 0.05}
rows = [[(name, each[round(change.slice)].numpy()) for name, each in volumes.items()] for change in result.changes()]
save_sheet(rows, Path("inspection.png"), 256, (0, 0.07))
