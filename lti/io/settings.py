"""Instruments' text files of ``[section]`` and ``key = value``, in any encoding and with either decimal mark."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from lti.core.errors import InputError
from lti.io.text import decimal, plain, read_lines


@dataclass
class Settings:
    """Names match whatever their case, and keys whatever their spaces. Lines above the first section are in ""."""

    path: Path
    sections: dict[str, dict[str, list[str]]]

    def text(self, section: str, key: str) -> str:
        """Empty where the key is missing."""
        values = self.sections.get(section.lower(), {}).get(_folded(key), [""])
        if len(set(values)) > 1:
            raise InputError(f"{self.path} gives {key} twice, as {values[0][:30]!r} and {values[-1][:30]!r}")
        return values[0]

    def number(self, section: str, key: str, default: float | None = None, unit: str = "") -> float:
        """``unit`` may follow the number."""
        text = self.text(section, key).removesuffix(unit).strip()
        if not text and default is None:
            raise InputError(f"{self.path} has no {key} in its section [{section}]")
        try:
            value = decimal(re.split(r"\s[#;]", text)[0]) if text or default is None else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.path} has {key} = {text[:30]!r}, which is not a number")
        return value

    def positive(self, section: str, key: str) -> float:
        if (value := self.number(section, key)) <= 0:
            raise InputError(f"{self.path} has {key} = {value:g}, which must be positive")
        return value


def read_settings(path: Path) -> Settings:
    """Not configparser, which fails on the free text and repeated sections that these files hold."""
    sections: dict[str, dict[str, list[str]]] = {"": {}}
    current = sections[""]
    for line in (line.strip().lstrip("\ufeff") for line in read_lines(path)):
        key, mark, value = line.partition("=")
        if line.startswith("[") and "]" in line:
            current = sections.setdefault(plain(line[1 : line.rindex("]")]).strip().lower(), {})
        elif mark and not line.startswith((";", "#")):
            value = value.strip().strip('"')
            current.setdefault(_folded(key), []).append(value if any(map(str.isalpha, value)) else plain(value).strip())
    return Settings(path, sections)


def _folded(key: str) -> str:
    return "".join(plain(key).lower().replace("μ", "u").split())
