import numpy as np
import pytest
import xarray as xr
from chaosmagpy import coordinate_utils, data_utils
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import packed, random_points

import xmagsat


def test_coordinates_agree_with_chaosmagpy():
    points = random_points(200, start="2018-05-01", step=400).magsat.add_magnetic_coordinates()
    mjd = data_utils.mjd2000(points["time"].values)
    theta, phi = 90 - points["latitude"].values, points["longitude"].values
    dipole = packed(xmagsat.open_coefficients("IGRF14").magsat.at("2018-05-01"))[:3]
    base = coordinate_utils.basevectors_mag(dipole)
    colatitude, longitude = coordinate_utils.geo_to_base(theta, phi, *base)
    assert_allclose(points["dipole_latitude"], 90 - colatitude, atol=1e-6)
    assert_allclose(points["dipole_longitude"], longitude, atol=1e-6)
    assert_allclose(
        points["solar_zenith_angle"], coordinate_utils.zenith_angle(mjd, theta, phi), atol=0.02
    )
    sun = coordinate_utils.sun_position(mjd)
    for name, angle in (
        ("local_time", phi - sun[1]),
        ("magnetic_local_time", longitude - coordinate_utils.geo_to_base(*sun, *base)[1]),
    ):
        assert_allclose((points[name] - angle / 15) % 24, 12, atol=0.002)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"max_kp": 1.3}, lambda x: x["Kp"] < 1.4),
        ({"dst": 8}, lambda x: abs(x["Dst"]) <= 8),
        ({"altitude": (400, 500)}, lambda x: abs(x["radius"] - 6821.2) <= 50),
        ({"latitude": (-10, 30)}, lambda x: abs(x["latitude"] - 10) <= 20),
        ({"dipole_latitude": 50}, lambda x: abs(x["dipole_latitude"]) <= 50),
        ({"local_time": (22, 6)}, lambda x: (x["local_time"] + 2) % 24 <= 8),
        ({"magnetic_local_time": (5, 7)}, lambda x: abs(x["magnetic_local_time"] - 6) <= 1),
        ({"dark": 95}, lambda x: x["solar_zenith_angle"] >= 95),
        ({"leg": "dusk", "latitude": 40}, lambda x: x["ascending"] & (abs(x["latitude"]) <= 40)),
        ({"leg": "descending"}, lambda x: ~x["ascending"]),
    ],
)
def test_selections_mask_or_drop(day, options, expected):
    keep = expected(day.magsat.add_magnetic_coordinates().magsat.label_orbits()).values
    assert 0 < keep.mean() < 1
    masked = day.chunk(time=3000).magsat.select(**options)
    assert_array_equal(masked["dB_NEC"], np.where(keep[:, None], day["dB_NEC"], np.nan))
    assert_array_equal(masked["B_NEC"], day["B_NEC"])
    assert_array_equal(masked.magsat.subtract_field("IGRF14")["dF"].notnull(), keep)
    assert_array_equal(day.magsat.select(**options, drop=True)["time"], day["time"][keep])


def test_flags():
    tracks = random_points(5).assign(
        attitude_flag=("time", [0, 36, 2036, 70, 30036]), Flags_B=("time", [0, 255, 0, 0, 3])
    )
    for flags, expected in (
        (True, [1, 0, 0, 0, 1]),
        ({"Flags_B": 3}, [1, 0, 1, 1, 1]),
        ({"Flags_B": [0], "attitude_flag": lambda flag: flag < 100}, [1, 0, 0, 1, 0]),
    ):
        assert_array_equal(tracks.magsat.select(flags=flags)["selected"], expected)


def test_bad_selections_name_their_cause(day):
    with pytest.raises(xmagsat.CoverageError, match="empty"):
        day.magsat.select(altitude=(900, 1000))
    with pytest.raises(xmagsat.CoverageError, match="selection is empty"):
        day.chunk().magsat.select(altitude=(900, 1000)).magsat.to_grid(spacing=10).compute()
    with pytest.raises(xmagsat.KindError, match=r"add_indices\(kp="):
        day.drop_vars("Kp").magsat.select(max_kp=2)
    with pytest.raises(xmagsat.InputError, match="low, high"):
        day.magsat.select(latitude=(30, -30))


def test_despiking_finds_planted_spikes_and_no_others_at_low_latitudes(day):
    planted = np.zeros(day.sizes["time"], bool)
    planted[50::97] = planted[51::97] = True
    planted &= abs(day["latitude"].values) < 45
    out = day.assign(dB_NEC=day["dB_NEC"] + 60 * np.outer(planted, [0, 1, 0])).magsat.despike()
    assert out["dF"][planted].isnull().all()
    assert not out["spike"][~planted & (abs(day["latitude"].values) < 45)].any()


@pytest.mark.parametrize(
    ("file", "name", "time", "values", "last"),
    [
        ("dst_1979_1980_2018.wdc", "Dst", "1979-01-01T00", [-29, -27, -29, -30], "2018-12-31T23"),
        ("SW-All.txt", "Kp", "1957-10-01T00", [13 / 3, 4, 3, 2], "2025-07-20T21"),
        ("omni2t_2000.dat", "Dst", "2000-01-01T00", [-45, -37, -37, -41], "2000-01-02T00"),
        ("omni2t_2000.dat", "Kp", "2000-01-01T00", [16 / 3] * 3 + [14 / 3], "2000-01-02T00"),
    ],
)
def test_real_index_files(data, file, name, time, values, last):
    indices = xmagsat.open_indices(data / "indices" / file)
    assert_allclose(indices[name].sel(time=slice(time, None))[:4], values)
    assert indices["time"].values[-1] == np.datetime64(last)


def test_gfz_and_celestrak_give_the_same_kp(data):
    gfz = xmagsat.open_indices(data / "indices/Kp_ap_Ap_SN_F107_since_2024.txt")["Kp"]
    assert gfz.size == 31 * 8
    assert_array_equal(
        gfz, xmagsat.open_indices(data / "indices/SW-All.txt")["Kp"].sel(time=gfz["time"])
    )


def write_indices(layout, values):
    """Two days in one of the layouts; ``values`` are 16 whole numbers from 0 to 27."""
    lines = []
    for day, part in enumerate(np.reshape(values, (2, 8)), 1):
        if layout == "wdc":
            lines.append(
                f"DST8001*0{day}  X219   0" + "".join(f"{-x:4d}" for x in part.repeat(3)) + "  -9"
            )
        elif layout == "gfz":
            lines.append(
                f"1980 01 0{day} 1 1.5 2 3 " + " ".join(f"{x / 3:.3f}" for x in part) + " 1" * 13
            )
        elif layout == "celestrak":
            lines.append(
                f"1980 01 0{day} 2 3 " + " ".join(f"{x / 0.3:.0f}" for x in part) + " 1" * 20
            )
        elif layout == "gfz3h":
            lines += [f"1980 01 0{day} {3 * i}.0 1 1 1 {x / 3:.3f} 1 1" for i, x in enumerate(part)]
        else:
            lines += [
                f"1980 {day} {i}" + " 1" * 35 + f" {x / 0.3:.0f} 1 {-x}" + " 1" * 14
                for i, x in enumerate(part.repeat(3))
            ]
    return "\n".join(lines) + "\n"


LAYOUTS = st.sampled_from(["wdc", "gfz", "gfz3h", "celestrak", "omni"])
VALUES = st.lists(st.integers(0, 27), min_size=16, max_size=16)


@given(LAYOUTS, VALUES, st.sampled_from(["utf-8", "utf-16", "utf-8-sig"]))
def test_index_files_round_trip(tmp_path_factory, layout, values, encoding):
    path = tmp_path_factory.mktemp("indices") / "file"
    path.write_text(
        "Indices for 1980\n\n" + write_indices(layout, values), encoding, newline="\r\n"
    )
    indices = xmagsat.open_indices(path).sel(
        time=np.arange("1980-01-01T00", "1980-01-03", 3, "M8[h]")
    )
    assert len(indices) == 1 + (layout == "omni")
    for name, series in indices.items():
        assert_allclose(series, np.array(values) * (1 / 3 if name == "Kp" else -1))


@given(LAYOUTS, st.integers(0, 150), st.integers(0, 9), st.text("0189 .-eNx*\n", max_size=4))
def test_damaged_index_files_give_only_our_error(tmp_path_factory, layout, at, cut, junk):
    path, text = tmp_path_factory.mktemp("indices") / "file", write_indices(layout, range(16))
    path.write_text(text[:at] + junk + text[at + cut :])
    try:
        assert xmagsat.open_indices(path).magsat.kind == "indices"
    except xmagsat.FormatError as error:
        assert str(path) in str(error)


def test_indices_are_looked_up_and_never_extended():
    time = np.array(["1980-01-01T00", "1980-01-01T03", "1980-01-01T09"], "M8[ns]")
    kp, tracks = xr.DataArray([1.0, 2, 3], {"time": time}), random_points(14, step=3600)
    expected = [1, 1, 1, 2, 2, 2, np.nan, np.nan, np.nan, 3, 3, 3, np.nan, np.nan]
    for data in (tracks, tracks.chunk(time=5), tracks.drop_indexes("time").chunk(time=5)):
        with pytest.warns(xmagsat.XmagsatWarning, match="5 of 14 samples") as caught:
            assert_array_equal(data.magsat.add_indices(kp=kp)["Kp"], expected)
        assert len(caught) == 1
    with pytest.raises(xmagsat.CoverageError, match=r"1980-01-01T12:00.*none"):
        random_points(3, start="1990-01-01").magsat.add_indices(kp=kp)
    with pytest.raises(xmagsat.InputError, match="needs Dst"):
        tracks.magsat.add_indices(dst=kp.to_dataset(name="Kp"))
