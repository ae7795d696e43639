"""Instruments' XML files, in any encoding and with either decimal mark."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from lti.core.errors import InputError
from lti.io.text import decimal, plain, read_lines


@dataclass
class Fields:
    """An element whose descendants are named by paths such as ``Recon/ProjectionDimX``, whatever their case."""

    path: Path
    element: ElementTree.Element

    def text(self, name: str) -> str:
        """Empty where there is no such field."""
        values = [(found.text or "").strip() for found in self.element.findall(name.lower())] or [""]
        if len(set(values)) > 1:
            raise InputError(f"{self.path} gives {name} twice, as {values[0][:30]!r} and {values[-1][:30]!r}")
        return values[0]

    def number(self, name: str, default: float | None = None) -> float:
        if text := self.text(name):
            return number_in(self.path, name, text)
        if default is None:
            raise InputError(f"{self.path} has no {name}")
        return default

    def positive(self, name: str) -> float:
        if (value := self.number(name)) <= 0:
            raise InputError(f"{self.path} has {name} = {value:g}, which must be positive")
        return value

    def group(self, name: str) -> "Fields":
        if (found := self.element.find(name.lower())) is None:
            raise InputError(f"{self.path} has no {name}")
        return Fields(self.path, found)


def read_xml(path: Path) -> Fields:
    text = "\n".join(read_lines(path)).lstrip("\ufeff \t\n")
    try:
        root = fromstring(text)
    except DefusedXmlException:
        raise InputError(f"{path} declares XML entities, which are not read") from None
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = _bare(element.tag)
        element.attrib = {_bare(name): value for name, value in element.attrib.items()}
    return Fields(path, root)


def number_in(path: Path, name: str, text: str) -> float:
    digits = plain(text).strip()
    is_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", digits)
    if not is_number or not math.isfinite(value := decimal(digits)):
        raise InputError(f"{path} has {name} = {text[:30]!r}, which is not a number")
    return value


def _bare(name: str) -> str:
    """Without its namespace."""
    return name.rpartition("}")[2].lower()
