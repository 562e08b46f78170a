"""Parsing fixed-width numbers."""

import numpy as np

from xmagsat.kernels.jit import kernel


@kernel
def parse_fixed(
    raw: np.ndarray, widths: np.ndarray, decimals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Read Fortran I and F fields from bytes, one record to a line.

    Returns the values (field, record) and the numbers of the lines that break the layout.
    """
    length = widths.sum()
    values = np.empty((widths.size, raw.size // length + 1))
    broken = [0][:0]
    start = count = line = 0
    while start < raw.size:
        line += 1
        end = start
        while end < raw.size and raw[end] != 10:
            end += 1
        stop = end
        while stop > start and raw[stop - 1] <= 32:
            stop -= 1
        good = stop - start == length
        at = start
        for field in range(widths.size if good else 0):
            last = at + widths[field]
            point = last - decimals[field] - 1 if decimals[field] else -1
            while at < last - 1 and raw[at] == 32:
                at += 1
            negative = raw[at] == 45 and at < last - 1
            good &= at <= point or point < 0
            digits = 0
            for i in range(at + negative, last):
                if i == point:
                    good &= raw[i] == 46
                else:
                    good &= 48 <= raw[i] <= 57
                    digits = 10 * digits + (raw[i] - 48)
            values[field, count] = (-digits if negative else digits) / 10.0 ** decimals[field]
            at = last
        if good:
            count += 1
        elif stop > start:
            broken.append(line)
        start = end + 1
    return values[:, :count], np.array(broken)
