"""The one path from a text file to lines, fields and numbers.

Encodings, compression, line ends, blank lines, delimiters and decimal commas are settled here,
so that a reader only knows its own layout.
"""

from __future__ import annotations

import codecs
import gzip
import math
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xmagsat.errors import FormatError, SizeError, StorageError

PathLike = str | os.PathLike[str]

MAX_BYTES = 2 * 1024**3
"""The most that one text file may hold or expand to."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|[+-]?nan", re.I | re.A)


class Line(NamedTuple):
    """A line that is not blank, and its number in the file."""

    number: int
    text: str


@dataclass
class Text:
    """A decoded text file."""

    name: str
    content: str

    @cached_property
    def lines(self) -> list[Line]:
        """The lines that hold more than blanks and delimiters, trimmed on the right only."""
        return [
            Line(number, text.rstrip())
            for number, text in enumerate(self.content.split("\n"), 1)
            if text.strip(" \t,;")
        ]

    def error(self, line: Line | None, problem: str) -> FormatError:
        """Make the error that names this file and line."""
        where = f", line {line.number}" if line else ""
        shown = f" The line is {line.text.strip()[:80]!r}." if line else ""
        return FormatError(f"{self.name}{where}: {problem}{shown}")

    def fields(self, line: Line) -> list[str]:
        """Split a line at its delimiter, turning decimal commas into points."""
        text = line.text.strip()
        if ";" in text or "\t" in text:
            parts = text.replace(",", ".").replace(";", " ").split()
        else:
            parts = text.replace(",", " ").split()
        return [part.strip('"') for part in parts]

    def numbers(self, line: Line) -> list[float] | None:
        """Read a line as numbers, or return None if it holds anything else."""
        parts = self.fields(line)
        if not all(_NUMBER.fullmatch(part) for part in parts):
            return None
        values = [float(part.lower().replace("d", "e")) for part in parts]
        return None if any(map(math.isinf, values)) else values

    def table(self, lines: Sequence[Line], width: int) -> np.ndarray:
        """Read lines as rows of so many numbers, naming the first line that is not."""
        table = np.empty((len(lines), width))
        for row, line in zip(table, lines, strict=True):
            values = self.numbers(line)
            if values is None or len(values) != width:
                raise self.error(line, f"expected {width} numbers; mend or remove the line.")
            row[:] = values
        return table


def read_bytes(path: PathLike) -> bytes:
    """Read a file, unpacking it if it is gzipped."""
    try:
        with Path(path).open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            size = os.fstat(file.fileno()).st_size
            raw = gzip.GzipFile(fileobj=file).read(MAX_BYTES + 1) if packed else b""
            if max(size, len(raw)) > MAX_BYTES:
                raise SizeError(f"{path} is past the limit of 2 GiB for a text file; split it.")
            return raw if packed else file.read()
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FormatError(f"{path} is a damaged gzip file ({error}); fetch it again.") from None
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.") from None


def decode(raw: bytes, name: str) -> Text:
    """Decode by byte-order mark or pattern, else as UTF-8, else as a legacy code page."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[1:16:2].count(0) > 5 or raw[0:16:2].count(0) > 5:
        encoding = "utf-16-le" if raw[1:16:2].count(0) > 5 else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        content = raw.decode(encoding)
    except UnicodeDecodeError:
        # Code pages differ only outside ASCII, where no number or name that we read lies.
        content = raw.decode("cp1252", "replace")
    if "\0" in content:
        raise FormatError(f"{name} is binary, or text that is cut or damaged.")
    return Text(name, content.replace("\r\n", "\n").replace("\r", "\n"))


def read_text(path: PathLike) -> Text:
    """Read and decode a text file."""
    return decode(read_bytes(path), os.fspath(path))
