import matplotlib.path
import numpy as np
import pytest
import xarray as xr

import xmagsat
from xmagsat.crust import vis_from_layers, vis_from_types

COORDS = {"latitude": np.arange(-89.0, 90, 2), "longitude": np.arange(1.0, 360, 2)}
ONES = xr.DataArray(np.ones((90, 180)), COORDS)
GRID = xr.Dataset({"vis": ONES})
TYPES = xr.DataArray([["A1", "A2"], ["F1", "Z9"]], {"latitude": [-45, 45], "longitude": [-90, 90]})


def test_layers_in_every_spelling():
    upper, lower = ONES * 10, (ONES * 20_000).assign_attrs(units="m")
    stacked = xr.concat([upper, upper * 2, upper], "layer").assign_coords(layer=["a", "b", "ice"])
    for found in (
        vis_from_layers([0.01, 0.04], [upper, lower]),
        vis_from_layers({"b": 0.04, "a": ONES / 100}, {"a": 10, "b": 20}),
        vis_from_layers({"a": 0.01, "b": 0.04}, stacked),
        vis_from_layers(0.0225, stacked),
        vis_from_layers(ONES * 0.03, 30),
    ):
        assert found.magsat.kind == "grid"
        assert found.vis.values == pytest.approx(0.9)
        assert found.vis.units == "km"
    assert vis_from_layers([1, 1], [upper.where(upper.latitude > 0), 1]).vis.count() == 45 * 180


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.01, 30), "must be a map"),
        ((0.01, -ONES), "from 0 to 1000 km"),
        ((0.01, ONES * 35_000), "in metres"),
        (([0.01, 0.02], ONES), "a value for each"),
        (([0.01, 0.02], [ONES] * 3), "do not match"),
        ((ONES, ONES[1:]), "interp_like"),
        (({"mantle": 0.1}, {"crust": ONES}), "'crust'"),
        (("high", ONES), "must be a number"),
        ((np.ones((90, 180)), ONES), "DataArray"),
    ],
)
def test_bad_layers(arguments, cause):
    with pytest.raises(xmagsat.InputError, match=cause):
        vis_from_layers(*arguments)


def test_types_by_key_pattern_and_layer():
    table = {"A*": 0.01, "A2": 0.02, "*": 0.05}
    assert vis_from_types(TYPES, table, 10).vis.values.ravel() == pytest.approx(
        [0.1, 0.2, 0.5, 0.5]
    )
    layered = {"A?": {"upper": 0.1}, "F1": {"upper": 0.01, "lower": 0.02}, "Z9": 0.01}
    thickness = {"*": {"upper": 2, "lower": 5, "cover": 1}}
    found = vis_from_types(TYPES, layered, thickness)
    assert found.vis.values.ravel() == pytest.approx([0.2, 0.2, 0.12, 0.08])
    numbered = TYPES.copy(data=[[1, 2], [np.nan, 1]])
    found = vis_from_types(numbered, {1: 0.1, 2: 0.2}, {1: 10, 2: 30}).vis.values.ravel()
    assert found == pytest.approx([1, 6, np.nan, 1], nan_ok=True)
    with pytest.raises(xmagsat.InputError, match="lacks 2 types, such as 'F1', 'Z9'"):
        vis_from_types(TYPES, {"A*": 0.1}, 10)
    with pytest.raises(xmagsat.InputError, match="needs thickness="):
        vis_from_types(TYPES, table)


def test_a_box_across_the_date_line_and_greenwich():
    for region, columns in (
        ((171, -171, 0, 10), range(171, 190, 2)),
        ((-3, 1, 0, 10), [1, 357, 359]),
    ):
        found = GRID.magsat.modify_vis(region, factor=2, add=0.5).vis
        changed = found.where(found != 1, drop=True)
        assert list(changed.longitude) == list(columns)
        assert list(changed.latitude) == [1, 3, 5, 7, 9]
        assert (changed == 2.5).all()
    assert (GRID.vis == 1).all()


def test_polygons_against_matplotlib():
    corners = np.array([(160.3, -20.1), (205.2, -30.4), (181.7, 0.2), (215.1, 40.3), (170.6, 25.5)])
    nodes = np.stack(np.meshgrid(COORDS["longitude"], COORDS["latitude"]), -1).reshape(-1, 2)
    expected = matplotlib.path.Path(corners).contains_points(nodes).reshape(90, 180)
    corners[:, 0] = (corners[:, 0] + 180) % 360 - 180
    assert np.array_equal(GRID.magsat.modify_vis(corners, value=0).vis == 0, expected)
    for pole in (1, -1):
        cap = GRID.magsat.modify_vis([(x, 70 * pole) for x in (0, 120, -120)], value=0).vis
        assert ((cap == 0) == (cap.latitude * pole > 70)).all()


def test_a_mask_on_another_grid_and_filling_nan():
    holed = GRID.where(GRID.latitude < 0)
    found = holed.magsat.modify_vis(TYPES == "F1", value=3).vis
    assert ((found == 3) == ((found.latitude > 0) & (found.longitude > 180))).all()
    assert found.count() == 45 * 270


def test_a_taper_rises_with_distance_from_the_edge():
    found = GRID.magsat.modify_vis((0, 360, 0, 90), add=1, taper=1000).vis.sel(longitude=1)
    distance = np.radians(found.latitude + 1).clip(0) * 6371.2
    assert found.values == pytest.approx(1 + np.sin(np.pi / 2 * (distance / 1000).clip(max=1)) ** 2)


def test_building_and_editing_are_lazy(no_compute):
    lazy = vis_from_layers([0.01, 0.02], [ONES.chunk(30), 20])
    assert lazy.magsat.modify_vis((0, 40, 0, 40), factor=2, taper=300).vis.chunks
    assert vis_from_types(ONES.chunk(30), {1: 0.01}, 30).vis.chunks


@pytest.mark.parametrize(
    ("region", "options", "cause"),
    [
        ((1.2, 1.4, 0, 9), {}, "No node"),
        ("Africa", {}, "three or more"),
        ([(0, 0), (10, 100), (20, 0)], {}, "longitude, latitude"),
        (ONES, {}, "boolean"),
        ((0, 9, 0, 9), {"value": 1, "factor": 2}, "either"),
        ((0, 9, 0, 9), {"factor": np.nan}, "factor"),
    ],
)
def test_bad_changes(region, options, cause):
    with pytest.raises(xmagsat.InputError, match=cause):
        GRID.magsat.modify_vis(region, **options)
