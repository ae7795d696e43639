"""tifffile only logs that it lost pages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def tiff_complaints() -> Iterator[list[str]]:
    """Yields a list that takes the errors which tifffile logs within the block. Nothing is printed."""
    errors: list[str] = []

    def take(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(take)
    try:
        yield errors
    finally:
        logging.getLogger("tifffile").removeFilter(take)
