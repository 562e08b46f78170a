import contextlib
import struct
import warnings
import zipfile

import numpy as np
import pytest
from cdflib import cdfepoch
from files.writers import assert_holds, cdf_times, orbit, swarm_variables, write_cdf
from hypothesis import given, settings
from hypothesis import strategies as st

import xmagsat

TABLE = orbit(30, step=1020)
PRODUCT = "SW_OPER_MAGB_LR_1B_20160113T000000_20160113T235959_0605"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cdf")
    styles = ({}, {"compress": 6}, {"Compressed": 6})
    variables = swarm_variables(orbit(200))
    return [write_cdf(folder / f"{i}.cdf", variables, **style) for i, style in enumerate(styles)]


@given(
    kind=st.sampled_from([31, 33]),
    year=st.integers(1973, 2030),
    step=st.integers(1, 5000),
    style=st.sampled_from(
        [{}, {"compress": 6}, {"Compressed": 6}, {"Checksum": True}, {"Encoding": 1}]
    ),
)
def test_round_trip(tmp_path_factory, kind, year, step, style):
    table = orbit(12, f"{year}-06-30T23:59:55", step)
    path = write_cdf(tmp_path_factory.mktemp("x") / "a.cdf", swarm_variables(table, kind), **style)
    assert_holds(xmagsat.open_tracks(path).compute(), table)


def test_epoch16_keeps_nanoseconds(tmp_path):
    table = TABLE.assign(time=TABLE["time"] + np.timedelta64(123_456, "ns"))
    # cdflib writes EPOCH16 wrongly, so pairs of doubles are written and then relabelled.
    pairs = cdf_times(table["time"], 32).view(float).reshape(-1, 2)
    path = write_cdf(tmp_path / "a.cdf", swarm_variables(table) | {"Timestamp": (22, pairs, {})})
    raw = bytearray(path.read_bytes())
    struct.pack_into(">i", raw, raw.index(b"Timestamp") - 64, 32)  # the type
    struct.pack_into(">i", raw, raw.index(b"Timestamp") + 264, 0)  # the pair is no dimension
    struct.pack_into(">i", raw, raw.index(b"Timestamp") - 40, 1)  # no pad value
    path.write_bytes(raw)
    assert_holds(xmagsat.open_tracks(path), table)


def test_tt2000_is_not_utc_and_a_leap_second_repeats_nothing(tmp_path):
    variables = swarm_variables(orbit(6, step=500), 33)
    start = cdfepoch.compute_tt2000([2016, 12, 31, 23, 59, 59, 0, 0, 0])
    variables["Timestamp"] = (33, start + np.arange(6) * 500_000_000, {})
    tracks = xmagsat.open_tracks(write_cdf(tmp_path / "a.cdf", variables))
    expected = np.datetime64("2016-12-31T23:59:59") + np.arange(4) * np.timedelta64(500, "ms")
    np.testing.assert_array_equal(tracks["time"], expected)
    np.testing.assert_array_equal(tracks["Flags_B"], [0, 1, 4, 5])
    assert tracks.attrs["leap_second_samples"] == 2


def test_level_1b_zipped_as_distributed(tmp_path):
    variables = swarm_variables(TABLE)
    variables["F"][1][4] = 0  # how the product marks a missing value
    inner = write_cdf(tmp_path / "a.cdf", variables)
    with zipfile.ZipFile(tmp_path / f"{PRODUCT}.CDF.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(inner, f"{PRODUCT}_MDR_MAG_LR.cdf")
        archive.writestr(f"{PRODUCT}_ASM_VFM_IC.cdf", "calibration")
        archive.writestr(f"{PRODUCT}.HDR", "<xml/>")
    with pytest.warns(xmagsat.XmagsatWarning, match="1 impossible"):
        tracks = xmagsat.open_tracks(tmp_path / "*.ZIP").compute()
    assert_holds(tracks, TABLE)
    assert (set(tracks["spacecraft"].values), tracks.attrs["mission"]) == ({"B"}, "Swarm")
    assert np.flatnonzero(tracks["F"].isnull()).tolist() == [4]
    assert tracks["q_NEC_CRF"].shape == (30, 4)


@pytest.mark.parametrize("on_variable", [True, False])
def test_champ_altitude_counts_from_its_own_radius(tmp_path, on_variable):
    reference = {"REFRADIUS": "6378.0 km"}
    variables = {
        "EPOCH": (31, cdf_times(TABLE["time"], 31), {}),
        "GEO_LAT": (22, TABLE["latitude"], {}),
        "GEO_LON": (22, TABLE["longitude"], {}),
        "GEO_ALT": (22, TABLE["radius"] - 6378, reference if on_variable else {}),
        "FGM_SCAL": (21, np.full(30, 40000.0), {"UNITS": "nT"}),
        "NEC_VEC": (22, TABLE[["B_N", "B_E", "B_C"]], {}),
    }
    path = write_cdf(tmp_path / "a.cdf", variables, {} if on_variable else reference)
    tracks = xmagsat.open_tracks(path)
    assert_holds(tracks, TABLE)
    assert (float(tracks["F"][0]), tracks.attrs["mission"]) == (40000, "CHAMP")
    if not on_variable:
        with pytest.raises(xmagsat.FormatError, match="REFRADIUS"):
            xmagsat.open_tracks(write_cdf(tmp_path / "b.cdf", variables))


@given(style=st.integers(0, 2), share=st.floats(0.001, 0.9))
def test_a_cut_file_is_refused(files, style, share):
    raw = files[style].read_bytes()
    (cut := files[0].with_name("cut.cdf")).write_bytes(raw[: 4 + int(share * len(raw))])
    with pytest.raises(xmagsat.FormatError, match=r"cut\.cdf is cut or damaged"):
        xmagsat.open_tracks(cut)


@given(
    style=st.integers(0, 1),
    seed=st.integers(0, 10**6),
    word=st.sampled_from([0, 1, 8, 320, -1, 2**31 - 1, -(2**31), 10**8]),
)
@settings(max_examples=80)
def test_garbled_counts_and_offsets_raise_only_our_errors(files, style, seed, word):
    raw = bytearray(files[style].read_bytes())
    small = [at for at in range(len(raw) - 4) if raw[at : at + 2] == b"\0\0" and raw[at + 3]]
    struct.pack_into(">i", raw, np.random.default_rng(seed).choice(small), word)
    (path := files[0].with_name("garbled.cdf")).write_bytes(raw)
    with warnings.catch_warnings(), contextlib.suppress(xmagsat.XmagsatError):
        warnings.simplefilter("ignore", xmagsat.XmagsatWarning)
        assert xmagsat.open_tracks(path).sizes["time"] <= 200


def test_an_absurd_number_of_records_is_refused(files):
    raw = (
        files[0]
        .read_bytes()
        .replace(struct.pack(">ii", 31, 199), struct.pack(">ii", 31, 2 * 10**9))
    )
    (path := files[0].with_name("absurd.cdf")).write_bytes(raw)
    with pytest.raises(xmagsat.SizeError):
        xmagsat.open_tracks(path)
