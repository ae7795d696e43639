"""Which of the scanner's files in a folder describes its scan."""

from pathlib import Path

from lti.core.errors import InputError
from lti.io.readers.image_series import DESCRIPTIONS, named_series, visible_files
from lti.io.readers.skyscan_log import PART, is_skyscan, read_log, whole_name
from lti.io.settings import Settings, read_settings

NIKON = "XTekCT"


def description_in(folder: Path) -> Path | None:
    """The scanner's own file, if the folder has one. Copies, and those of reconstructions, are passed over."""
    files = visible_files(folder)
    for suffix in DESCRIPTIONS:
        found = [file for file in files if file.suffix.lower() == suffix and file.is_file()]
        if found := [file for file in found if suffix != ".log" or is_skyscan(file)]:
            return found[0] if len(found) == 1 and not PART.fullmatch(found[0].stem) else _chosen(found, files)
    return None


def nikon_prefixes(settings: Settings) -> list[str]:
    names = filter(None, (settings.text(NIKON, key) for key in ("InputName", "Name")))
    return [name + settings.text(NIKON, "InputSeparator") for name in names]


def _chosen(found: list[Path], files: list[Path]) -> Path:
    scans: dict[tuple[bool, str], list[Path]] = {}
    for file in found:
        scans.setdefault(_scan_of(file, files), []).append(file)
    scans = {key: group for key, group in scans.items() if key[0]} or scans
    firsts = [min(group, key=_rank) for group in scans.values()]
    if len(firsts) > 1:
        names = ", ".join(file.name for file in firsts[:4])
        raise InputError(f"{found[0].parent} holds several scans ({names}): give one of them")
    if firsts[0].suffix.lower() == ".log" and PART.fullmatch(firsts[0].stem):
        return firsts[0].with_name(whole_name(firsts[0].stem) + ".log")  # It stands for all parts, even if it is lost.
    return firsts[0]


def _scan_of(file: Path, files: list[Path]) -> tuple[bool, str]:
    """Whether the file's projections are in the folder, and a name that all files of the same scan share."""
    name, images = file.stem, {}
    try:
        if file.suffix.lower() == ".log":
            log = read_log(file)
            if parts := log.part_names(files):
                return True, whole_name(parts[0]).lower()
            name, images = whole_name(log.prefix or name), log.images(files)
        elif file.suffix.lower() == ".xtekct":
            settings = read_settings(file)
            name, stated = settings.text(NIKON, "Name") or name, nikon_prefixes(settings)
            images = named_series(files, stated) or named_series(files, [f"{file.stem}_"])
        else:
            images = named_series(files, [name, f"{name}_"])
    except InputError:  # The reader reports this, if the file is chosen.
        images = named_series(files, [name, f"{name}_"])
    return (True, next(iter(images.values())).name) if images else (False, name.lower())


def _rank(file: Path) -> tuple[bool, int]:
    """Copies and later versions have longer names."""
    try:
        is_of_slices = file.suffix.lower() == ".log" and read_log(file).is_of_slices
    except InputError:
        is_of_slices = False
    return is_of_slices, len(file.stem)
