"""Films a few blobs in the frame of a format's own reference, and compares that with what lti reads."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import lti
from lti.io.readers import read_recording
from lti.io.recording import Frames
from tests.objects import error

ROWS, COLUMNS, VIEWS, PITCH, SOURCE, DETECTOR = 20, 28, 8, 0.5, 40.0, 100.0
BLOBS = np.array([[1.5, 0.3, 0.8], [-0.6, 1.2, -0.2], [0.2, -1.3, -0.9], [0, 0, 0.4]])
TILTS = np.array([-30.0, -12, 0, 15, 33])
PICTURES = np.random.default_rng(0).integers(1, 250, (5, 4, 6)).astype("u2")


def filmed(source, pixels, blobs, is_parallel=False):
    """Exact line integrals of Gaussian blobs, along the rays to the points ``pixels``."""
    rays = np.broadcast_to(source, pixels.shape) if is_parallel else pixels - source
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    return sum(np.exp(-np.square(np.cross(blob - pixels, rays)).sum(-1) / 0.4) for blob in blobs)


def lattice(first, across, down, shape=(ROWS, COLUMNS)):
    return first + np.arange(shape[0])[:, None, None] * np.array(down) + np.arange(shape[1])[:, None] * np.array(across)


def centred(centre, across, down, shape=(ROWS, COLUMNS)):
    pixels = lattice(np.zeros(3), across, down, shape)
    return pixels - pixels.mean((0, 1)) + centre


def turn(axis, degrees):
    return Rotation.from_rotvec(np.multiply(axis, degrees), degrees=True)


def counts(integrals, dark=0):
    return np.round(dark + 50000 * np.exp(-integrals)).astype("<u2")


def misfit(path, blobs=BLOBS):
    """Between what is read, and what the geometry that is read would see of blobs at these places."""
    recording = read_recording(path)
    values, numbers = Frames(recording.data, recording.axes).read(slice(None)).astype(float), dict(recording.geometry)
    beam, vectors, shape = numbers.pop("geometry"), numbers.get("vectors"), values.shape[::2]
    if vectors is None:
        numbers = {name + "_deg" * name.endswith(("roll", "tilt")): value for name, value in numbers.items()}
        vectors = lti.ConeBeam(recording.angles.values, shape, **numbers).vectors
    if recording.values == "counts":
        dark = recording.darks.read(slice(None)) if recording.darks else 0.0
        values = -np.log((values - dark) / (recording.flats.read(slice(None)) - dark if recording.flats else 50000))
    seen = [filmed(view[0], centred(*view[1:], shape), blobs, beam == "parallel") for view in vectors.reshape(-1, 4, 3)]
    return error(values.swapaxes(0, 1), np.array(seen))


def notes(path):
    return " ".join(read_recording(path).notes)


def xml(fields):
    if not isinstance(fields, dict):
        return str(fields)
    return "".join(f"<{name}>{xml(value)}</{name.split()[0]}>\n" for name, value in fields.items())


def refused(path, cause, **options):
    with pytest.raises(lti.InputError, match=cause) as caught:
        read_recording(path, **options)
    assert "\n" not in str(caught.value)


def rewritten(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path
