import matplotlib.pyplot as plt
import numpy as np
import pytest

import xmagsat


@pytest.fixture(scope="module")
def grid(day):
    return day.magsat.to_grid(spacing=5)


@pytest.mark.parametrize(
    ("name", "label"), [("Z", "ΔZ (down) [nT]"), ("T", "ΔT (total field) [nT]")]
)
def test_maps_are_centred_on_zero_with_units_and_coastlines(day, grid, name, label):
    for data in (grid, day):
        ax = plt.subplots()[1]
        assert data.magsat.plot(name, ax=ax) is ax
        artist = ax.collections[0]
        assert -artist.norm.vmin == artist.norm.vmax > 0
        assert artist.colorbar.ax.get_ylabel() == label
        assert len(ax.lines[0].get_xdata()) > 5000
        assert [text.get_text() for text in ax.texts] == ["SIMULATED"]


def test_a_map_shows_its_own_values_and_counts_get_a_plain_scale(grid):
    mesh = grid.magsat.plot("X", vmax=7).collections[0]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), grid["dB_NEC"].sel(NEC="N"))
    assert mesh.get_clim() == (-7, 7)
    assert grid.magsat.plot("count").collections[0].get_clim()[0] == 0


def test_coastlines_continue_across_180_degrees(day):
    ax = day.magsat.to_grid((150, -140, 40, 75), 5).magsat.plot()
    x = np.concatenate([line.get_xdata() for line in ax.lines])
    assert ax.get_xlim() == (150, 220)
    assert ((x > 190) & (x < 220)).any()
    assert ax.xaxis.get_major_formatter()(210, 0) == "150°W"


def test_projections(grid):
    ax = grid.magsat.plot(projection="Robinson")
    ax.figure.canvas.draw()
    assert type(ax.projection).__name__ == "Robinson"


def test_profiles_show_passes_before_and_after(day):
    filtered = day.magsat.filter_orbits(4)
    ax = filtered.magsat.plot_profiles("X", before=day, passes=3, latitude=50)
    second = (day.magsat.label_orbits()["pass_number"] == 2) & (abs(day["latitude"]) <= 50)
    for line, tracks in zip(ax.lines[2:4], (filtered, day), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), tracks["dB_NEC"][second, 0])
    assert len(ax.get_legend().texts) == 3


def test_an_unknown_component_lists_the_choices(grid):
    with pytest.raises(xmagsat.InputError, match="dF_error"):
        grid.magsat.plot("W")


def test_a_variable_on_its_own_is_still_marked_as_simulated(grid):
    assert [text.get_text() for text in grid["dF"].magsat.plot().texts] == ["SIMULATED"]
