"""ITK's MetaImage: ``.mha`` with its values after the header, or ``.mhd`` with them in another file."""

import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from lti.core.errors import InputError
from lti.core.limits import check_stored_shape
from lti.io.lazy import Array, MappedArray, check_readable
from lti.io.readers.xml_fields import number_in

_TYPES = {"UCHAR": "u1", "CHAR": "i1", "USHORT": "u2", "SHORT": "i2", "UINT": "u4", "INT": "i4", "ULONG": "u4"}
_TYPES |= {"LONG": "i4", "ULONG_LONG": "u8", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}
_SYNONYMS = {"position": "offset", "origin": "offset", "rotation": "transformmatrix", "orientation": "transformmatrix"}
_SYNONYMS |= {"elementbyteordermsb": "binarydatabyteordermsb"}
_MOST_HEADER_BYTES = _BLOCK_BYTES = 1 << 20


@dataclass
class MetaImage:
    """The header's lists begin with the fastest axis, and ``shape`` with the slowest, as in NumPy."""

    path: Path
    header: dict[str, str]
    header_bytes: int

    @classmethod
    def open(cls, path: Path) -> "MetaImage":
        header = {}
        with path.open("rb") as file:
            while file.tell() < _MOST_HEADER_BYTES and (line := file.readline(_MOST_HEADER_BYTES)):
                key, _, value = line.decode("utf-8-sig", errors="replace").partition("=")
                key = key.strip().lower()
                header[_SYNONYMS.get(key, key)] = value.strip()
                if key == "elementdatafile" and header[key]:
                    return cls(path, header, file.tell())
        raise InputError(f"{path} is not a MetaImage file: it has no ElementDataFile")

    def numbers(self, name: str) -> np.ndarray:
        return np.array([number_in(self.path, name, word) for word in self.header.get(name.lower(), "").split()])

    @property
    def shape(self) -> tuple[int, ...]:
        if not len(sizes := self.numbers("DimSize")) or (sizes < 1).any() or (sizes % 1).any():
            raise InputError(f"{self.path} has DimSize = {self.header.get('dimsize', '')[:30]!r}, which is no shape")
        return tuple(int(size) for size in sizes[::-1])

    @property
    def spacing(self) -> np.ndarray:
        return self._per_axis("ElementSpacing", self._per_axis("ElementSize", np.ones(len(self.shape))))

    @property
    def origin(self) -> np.ndarray:
        """Where the centre of the first element lies."""
        return self._per_axis("Offset", np.zeros(len(self.shape)))

    @property
    def directions(self) -> np.ndarray:
        """Row k is the direction of axis k."""
        return self._per_axis("TransformMatrix", np.eye(len(self.shape)))

    @property
    def data_file(self) -> Path:
        name = self.header["elementdatafile"]
        if name.upper().split()[:1] == ["LIST"] or "%" in name:
            raise InputError(f"{self.path} keeps its values in a list of files, which is not read: save it as one .mha")
        if name.upper() == "LOCAL":
            return self.path
        stated = PureWindowsPath(name)
        file = self.path.parent / stated.as_posix()
        # A whole path is often that of another machine, from which both files were copied.
        return self.path.with_name(stated.name) if stated.anchor and not file.exists() else file

    def array(self) -> Array:
        kind = self.header.get("elementtype", "").upper().removeprefix("MET_")
        is_plain = self.header.get("elementnumberofchannels", "1") == "1" and self._is("binarydata", True)
        if kind not in _TYPES or not is_plain:
            raise InputError(f"{self.path} does not hold one binary number a pixel")
        dtype = np.dtype("<>"[self._is("binarydatabyteordermsb")] + _TYPES[kind])
        file, size = self.data_file, int(np.prod(self.shape, dtype=object)) * dtype.itemsize
        check_stored_shape(self.shape, self.path)
        check_readable(file)
        skipped = int(self._per_axis("HeaderSize", np.zeros(1))[0])
        offset = skipped if skipped > 0 else self.header_bytes * (file == self.path)
        if self._is("compresseddata"):
            return self._inflated(file, offset, dtype, size)
        # A HeaderSize of -1 says that the values are the file's last bytes.
        return MappedArray(file, self.shape, dtype, max(0, file.stat().st_size - size) if skipped < 0 else offset)

    def _inflated(self, file: Path, offset: int, dtype: np.dtype, size: int) -> Array:
        spool = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the array
        stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
        with file.open("rb") as packed:
            packed.seek(offset)
            while spool.tell() < size:
                block = stream.unconsumed_tail or packed.read(_BLOCK_BYTES)
                if stream.eof or not (spool.write(stream.decompress(block, _BLOCK_BYTES)) or block):
                    raise InputError(f"{file} is cut short: it holds {spool.tell():,} of {size:,} bytes")
        spool.flush()
        return MappedArray(spool, self.shape, dtype)

    def _is(self, key: str, default: bool = False) -> bool:
        return self.header[key][:1].lower() in ("t", "1") if key in self.header else default

    def _per_axis(self, name: str, default: np.ndarray) -> np.ndarray:
        if (values := self.numbers(name)).size not in (0, default.size):
            raise InputError(f"{self.path} has {values.size} numbers in {name}, and needs {default.size}")
        return values.reshape(default.shape) if values.size else default
