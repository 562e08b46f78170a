"""Reading one file of tracks into columns."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from xmagsat._engine.chunks import Block
from xmagsat._engine.text import Line, Text, decode, read_bytes
from xmagsat.errors import FormatError
from xmagsat.kernels.records import parse_fixed
from xmagsat.schema import aliases

_WIDTHS, _DECIMALS = np.array([8, 8, 8, 9, 8, 8, 8, 5]), np.array([0, 3, 3, 3, 1, 1, 1, 0])


def read_file(path: Path, date: str | None, skip_bad: bool) -> tuple[Block, int, int]:
    """Return a file's columns, and how many values were impossible and records skipped."""
    raw = read_bytes(path)
    if raw.lstrip().startswith(b"%"):
        block, skipped = _table(decode(raw, str(path)), skip_bad)
    else:
        block, skipped = _magsat(raw, path, date, skip_bad)
    lost = 0
    for name in block.keys() & {*aliases.POSSIBLE, "B_NEC"}:
        bad = aliases.impossible(name, block[name])
        block[name][bad] = np.nan
        lost += int(bad.sum())
    return block, lost, skipped


def _magsat(raw: bytes, path: Path, date: str | None, skip_bad: bool) -> tuple[Block, int]:
    values, broken = parse_fixed(np.frombuffer(raw, np.uint8), _WIDTHS, _DECIMALS)
    if broken.size and not skip_bad:
        text = decode(raw, str(path))
        line = Line(broken[0], text.content.split("\n")[broken[0] - 1])
        raise text.error(line, "not a Magsat record; pass skip_bad=True to skip such lines.")
    named = re.search(r"(\d\d)_(\d\d)_(\d\d)", path.name)
    if date is None and named is None:
        raise FormatError(f"{path} has no date in its name (YY_MM_DD.dat); pass date=.")
    day = np.datetime64(date or "19{}-{}-{}".format(*named.groups()), "ns")  # type: ignore[union-attr]
    block = {"time": day + values[0].astype("timedelta64[ms]")}
    block |= dict(zip(("latitude", "longitude", "radius"), values[1:4], strict=True))
    block |= {"B_NEC": values[4:7].T.copy(), "attitude_flag": values[7].astype(np.int32)}
    return block, broken.size


def _table(text: Text, skip_bad: bool) -> tuple[Block, int]:
    header = re.findall(r"([^\s%\[]+)(?:\s*\[(.*?)\])?", text.lines[0].text)
    body = [line for line in text.lines if not line.text.startswith("%")]
    good = [line for line in body if not skip_bad or len(text.numbers(line) or []) == len(header)]
    block: Block = {}
    for (name, unit), values in zip(header, text.table(good, len(header)).T, strict=True):
        if quantity := aliases.recognise(name):
            block.setdefault(*aliases.to_standard(quantity, values, unit))
    elapsed = np.round(block["time"] * 86400e3).astype("timedelta64[ms]")
    block["time"] = np.datetime64("2000-01-01", "ns") + elapsed
    block["B_NEC"] = np.column_stack([block.pop(f"B_{c}") for c in "NEC"])
    if named := re.match(r"SW_([ABC])_", Path(text.name).name):
        block["spacecraft"] = np.full(len(good), named[1])
    return block, len(body) - len(good)
