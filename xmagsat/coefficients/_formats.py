"""The layouts of coefficient files."""

from __future__ import annotations

import numpy as np

from xmagsat._engine.text import Text
from xmagsat.coefficients._model import Model
from xmagsat.kernels.legendre import MAX_DEGREE


def read_shc(text: Text) -> Model:
    """Read the SHC format: a header, a line of times, then ``n m`` and one value per time."""
    lines = [line for line in text.lines if not line.text.lstrip().startswith(("#", "%"))]
    start = next((i for i, line in enumerate(lines) if text.numbers(line)), None)
    if start is None or len(lines) < start + 3:
        raise text.error(None, "holds no SHC coefficients.")
    header, dates, *body = lines[start:]
    values = text.numbers(header) or []
    if len(values) < 5 or any(value % 1 != 0 for value in values[:5]):
        raise text.error(header, "expected the SHC header: n_min n_max times order step.")
    low, high, count, order, step = map(int, values[:5])
    if not 0 <= low <= high <= MAX_DEGREE:
        raise text.error(header, f"degrees must lie between 0 and {MAX_DEGREE}.")
    if len(body) != (high + 1) ** 2 - low**2:
        raise text.error(
            header,
            f"degrees {low} to {high} need {(high + 1) ** 2 - low**2} lines of coefficients, "
            f"but there are {len(body)}; the file is cut or damaged.",
        )
    if count != len(text.fields(dates)):
        raise text.error(dates, f"expected {count} times, as the header says.")
    years = text.table([dates], count)[0]
    if count > 1 and not (np.all(np.diff(years) > 0) and years[0] >= 1700 and years[-1] <= 2250):
        raise text.error(dates, "the times must increase and lie between 1700 and 2250.")
    if count > 1 and (order < 1 or (order > 1 and (step != order - 1 or (count - 1) % step))):
        raise text.error(header, f"{count} times make no spline of order {order}, step {step}.")
    table = text.table(body, count + 2)
    snapshots = np.zeros((count, 2, high + 1, high + 1))
    seen: set[tuple[int, int, int]] = set()
    for line, row in zip(body, table, strict=True):
        if not (np.isfinite(row).all() and low <= row[0] <= high and abs(row[1]) <= row[0]):
            raise text.error(line, "the degree or order is out of range, or a value is missing.")
        n, m = int(row[0]), abs(int(row[1]))
        # Sine terms have a negative order or, in some files, repeat the positive one.
        index = (int(row[1] < 0 or (m > 0 and (0, n, m) in seen)), n, m)
        if index in seen or row[0] % 1 or row[1] % 1:
            raise text.error(line, "this term is repeated or is not a whole degree and order.")
        seen.add(index)
        snapshots[(slice(None), *index)] = row[2:]
    julian = order > 2 or "CHAOS" in text.content[:2000].upper()
    return Model(
        {"internal": snapshots},
        years if count > 1 else None,
        order if count > 1 else 2,
        "julian" if julian else "calendar",
    )
