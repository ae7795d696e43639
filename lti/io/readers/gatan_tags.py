"""The tree of tags in a DigitalMicrograph file, version 3 or 4. Only its values may be little-endian.

It is parsed here, as Velox's files are, since importing RosettaSciIO or ncempy loads code under the GPL.
"""

import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from lti.core.errors import InputError

_FORMATS = {2: "h", 3: "i", 4: "H", 5: "I", 6: "f", 7: "d", 8: "?", 9: "b", 10: "B", 11: "q", 12: "Q"}
_GROUP, _VALUE = 20, 21
_STRUCT, _ARRAY, _UTF16 = 15, 20, 4
_MOST_LETTERS, _MOST_DEPTH, _MOST_FIELDS = 1024, 64, 1024


class Block(NamedTuple):
    """Values that were left in the file."""

    offset: int
    size: int
    byte_order: str


def read_tags(path: Path) -> dict[str, Any]:
    """Groups become dictionaries, in which a tag without a name is named by its place, from "0"."""
    with path.open("rb") as file:
        version = int.from_bytes(file.read(4))
        if version not in (3, 4):
            raise InputError(f"{path} is not a DigitalMicrograph file of version 3 or 4")
        return _Parser(path, file, version).group(0)


class _Parser:
    def __init__(self, path: Path, file: BinaryIO, version: int) -> None:
        self.file, self.count = file, "Q" if version == 4 else "I"
        self.damage = InputError(f"cannot read {path}, which may be damaged or cut short")
        self.length = path.stat().st_size
        self.byte_order = "<" if self.read(f">{self.count}I")[1] else ">"

    def read(self, layout: str) -> tuple[Any, ...]:
        if len(content := self.file.read(size := struct.calcsize(layout))) < size:
            raise self.damage
        return struct.unpack(layout, content)

    def group(self, depth: int) -> dict[str, Any]:
        tags = {}
        for place in range(self.read(f">2x{self.count}")[0]):
            kind, letters = self.read(">BH")
            if kind not in (_GROUP, _VALUE) or depth > _MOST_DEPTH:
                raise self.damage
            # Version 4 follows the name with the tag's length.
            name = self.read(f"{letters}s{'8x' * (self.count == 'Q')}")[0].decode("latin-1") or str(place)
            tags[name] = self.group(depth + 1) if kind == _GROUP else self.value(name)
        return tags

    def value(self, name: str) -> Any:
        mark, count = self.read(f">4s{self.count}")
        if mark != b"%%%%" or not 0 < count < _MOST_FIELDS:
            raise self.damage
        kind, *details = self.read(f">{count}{self.count}")
        if kind != _ARRAY:
            values = self.read(self.layout(kind, details))
            return values if kind == _STRUCT else values[0]
        kind, *details, count = details
        block = Block(self.file.tell(), count * struct.calcsize(self.layout(kind, details)), self.byte_order)
        if block.offset + block.size > self.length:
            raise self.damage
        if kind == _UTF16 and count <= _MOST_LETTERS and name != "Data":
            return self.file.read(block.size).decode("utf-16-le" if self.byte_order == "<" else "utf-16-be", "replace")
        self.file.seek(block.size, 1)
        return block

    def layout(self, kind: int, details: list[int]) -> str:
        """A struct lists a name's length and its count of fields, and then each field's name's length and type."""
        kinds = details[3::2] if kind == _STRUCT else [kind]
        if not set(kinds) <= set(_FORMATS):
            raise self.damage
        return self.byte_order + "".join(_FORMATS[kind] for kind in kinds)
