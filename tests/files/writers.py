"""Made-up tracks, and writers of each format that share no code with the readers."""

import numpy as np
import pandas as pd
import xarray as xr
from cdflib import cdfepoch, cdfwrite


def orbit(size=40, start="2016-01-13T00:00:00", step=10_000, seed=0, node=0.0):
    """A table of a circular polar orbit, with a step in ms and values that print exactly."""
    random = np.random.default_rng(seed)
    time = np.datetime64(start, "ms") + np.arange(size) * np.timedelta64(step, "ms")
    angle = 2 * np.pi * (time.astype(np.int64) / 5.6e6 % 1)
    east = np.arctan2(0.05 * np.sin(angle), np.cos(angle))
    return pd.DataFrame(
        {
            "time": time.astype("M8[ns]"),
            "latitude": np.degrees(np.arcsin(0.9987 * np.sin(angle))).round(3),
            "longitude": ((np.degrees(east) + node + 180) % 360 - 180).round(3),
            "radius": (6820 + 20 * np.cos(angle)).round(3),
            "B_N": random.uniform(9000, 30000, size).round(1),
            "B_E": random.uniform(-12000, 12000, size).round(1),
            "B_C": random.uniform(-50000, 50000, size).round(1),
        }
    )


def assert_holds(tracks, table, atol=1e-9):
    np.testing.assert_array_equal(tracks["time"], table["time"])
    for name in ("latitude", "longitude", "radius"):
        np.testing.assert_allclose(tracks[name], table[name], rtol=0, atol=atol)
    np.testing.assert_allclose(tracks["B_NEC"], table[["B_N", "B_E", "B_C"]], rtol=0, atol=atol)


def magsat_text(table, separator=""):
    ms = (table["time"] - table["time"].dt.floor("D")) // pd.Timedelta(1, "ms")
    forms = ("{:8d}", "{:8.3f}", "{:8.3f}", "{:9.3f}", "{:8.1f}", "{:8.1f}", "{:8.1f}", "{:5d}")
    form = separator.join(forms) + "\n"
    rows = zip(ms, table.iloc[:, 1:7].to_numpy().tolist(), strict=True)
    return "".join(form.format(at, *row, 1022) for at, row in rows)


def csv_text(table, **options):
    return table.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S.%fZ", **options)


def dataset(table):
    """The table as viresclient returns it."""
    return xr.Dataset(
        {
            "Spacecraft": ("Timestamp", pd.Categorical(["A"] * len(table), list("ABC-"))),
            "Latitude": ("Timestamp", table["latitude"], {"units": "deg"}),
            "Longitude": ("Timestamp", table["longitude"], {"units": "deg"}),
            "Radius": ("Timestamp", table["radius"] * 1000, {"units": "m"}),
            "B_NEC": (("Timestamp", "NEC"), table[["B_N", "B_E", "B_C"]], {"units": "nT"}),
        },
        {"Timestamp": table["time"].to_numpy(), "NEC": ["N", "E", "C"]},
    )


def cdf_times(time, kind):
    """Encode with cdflib's own calendar arithmetic."""
    parts = [
        [*t.timetuple()[:6], t.microsecond // 1000, t.microsecond % 1000, t.nanosecond, 0]
        for t in pd.DatetimeIndex(time)
    ]
    compute, count = {
        31: (cdfepoch.compute_epoch, 7),
        32: (cdfepoch.compute_epoch16, 10),
        33: (cdfepoch.compute_tt2000, 9),
    }[kind]
    return np.array([compute(part[:count]) for part in parts]).reshape(-1)


def write_cdf(path, variables, attrs=None, compress=0, **spec):
    """Write {name: (CDF type, values, attributes)}."""
    with cdfwrite.CDF(path, spec) as cdf:
        cdf.write_globalattrs({key: {0: value} for key, value in (attrs or {}).items()})
        for name, (kind, values, own) in variables.items():
            layout = {"Variable": name, "Data_Type": kind, "Num_Elements": 1, "Rec_Vary": True}
            layout |= {"Dim_Sizes": list(np.shape(values)[1:]), "Compress": compress}
            cdf.write_var(layout, own, np.asarray(values))
    return path


def swarm_variables(table, kind=31):
    field = table[["B_N", "B_E", "B_C"]].to_numpy()
    return {
        "Timestamp": (kind, cdf_times(table["time"], kind), {"UNITS": "-"}),
        "Latitude": (22, table["latitude"], {"UNITS": "deg"}),
        "Longitude": (22, table["longitude"], {"UNITS": "deg"}),
        "Radius": (22, table["radius"] * 1000, {"UNITS": "m"}),
        "F": (22, np.linalg.norm(field, axis=1), {"UNITS": "nT"}),
        "B_NEC": (22, field, {"UNITS": "nT"}),
        "q_NEC_CRF": (22, np.ones((len(table), 4)) / 2, {"UNITS": "-"}),
        "Flags_B": (11, np.arange(len(table)) % 256, {"UNITS": "-"}),
    }
