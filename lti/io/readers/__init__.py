"""One reader a format. Each returns what the file says, and assumes nothing."""

from importlib import import_module
from pathlib import Path

from lti.core.errors import InputError
from lti.core.limits import check_stored_shape
from lti.io.inputs import note_inputs
from lti.io.lazy import check_readable, reading
from lti.io.readers.descriptions import description_in
from lti.io.readers.instruments import reader_by_content, reader_of_file, reader_of_folder
from lti.io.recording import Recording

_READERS = {
    "arrays.read_npy": ".npy",
    "arrays.read_npz": ".npz",
    "arrays.read_text": ".csv .tsv .txt .dat",
    "matlab.read_matlab": ".mat",
    "hdf5.read_hdf5": ".h5 .hdf5 .hdf .nxs .nx",
    "images.read_images": ".tif .tiff .png .bmp",
    "mrc.read_mrc": ".mrc .mrcs .st .ali .preali",
    "nikon.read_nikon": ".xtekct",
    "skyscan.read_skyscan": ".log",
    "waygate.read_waygate": ".pca",
    "zeiss.read_zeiss": ".txrm .xrm",
    "north_star.read_north_star": ".nsipro",
    "rtk.read_rtk": ".xml",
    "rtk.read_metaimage": ".mha .mhd",
    "dicom_projections.read_dicom_projections": ".dcm",
    "gatan.read_gatan": ".dm3 .dm4",
    "velox.read_velox": ".emd",
}
_WITH_NAMED_ARRAYS = ("read_npz", "read_matlab", "read_hdf5", "read_velox")


def _reader_of(path: Path) -> tuple[Path, str | None]:
    """And what to give it: for a scanner's folder, the file that describes the scan."""
    if path.is_dir():
        if (description := description_in(path)) is None:
            return reader_of_folder(path)
        path = description
    by_suffix = next((name for name, suffixes in _READERS.items() if path.suffix.lower() in suffixes.split()), None)
    return path, reader_of_file(path) or by_suffix or reader_by_content(path)


def read_recording(path: Path, dataset: str | None = None, least_axes: int = 2) -> Recording:
    """``dataset`` names the array to take from a file that holds several."""
    check_readable(path)
    with reading(path):
        path, reader = _reader_of(path)
    if reader is None:
        raise InputError(f"cannot read {path}: a scan is a folder of images or one of {' '.join(_READERS.values())}")
    module, function = reader.split(".")
    if dataset is not None and function not in _WITH_NAMED_ARRAYS:
        raise InputError(f"{path} holds one array, so --dataset has nothing to choose")
    read = getattr(import_module(f"{__name__}.{module}"), function)
    with reading(path):
        recording: Recording = read(path, dataset) if function in _WITH_NAMED_ARRAYS else read(path)
    note_inputs(*recording.linked)
    data = recording.data
    if data.dtype.kind not in "fiub":
        raise InputError(f"{path} holds {data.dtype} values, and a scan holds real numbers")
    if not least_axes <= len(data.shape) <= 3 or 0 in data.shape:
        raise InputError(f"{path} has shape {data.shape}: a scan is [angle, detector], or a stack with three axes")
    check_stored_shape(data.shape, path)
    return recording
