import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xmagsat

ROOT = Path(xmagsat.__file__).parent
LAYERS = [
    ["__init__", "__main__"],
    ["cli", "accessor"],
    ["plot", "samples"],
    ["tracks", "crust", "induction", "io"],
    ["coefficients"],
    ["_engine"],
    ["schema"],
    ["kernels"],
    ["errors"],
]
SUBPACKAGES = ("tracks", "coefficients", "crust", "induction", "io", "plot", "samples")


def imports():
    """Each module's imports, wherever in the module they stand."""
    modules = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    found = {}
    for name, path in modules.items():
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found[name] |= {f"{node.module}.{alias.name}" for alias in node.names}
                found[name].add(node.module)
    return found


def test_imports_run_downward_without_a_cycle():
    level = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    graph = imports()
    for module, targets in graph.items():
        own = module.split(".")[1]
        for target in targets:
            package, _, rest = target.partition(".")
            if own == "kernels":
                assert package not in ("xarray", "dask"), module
            other = rest.partition(".")[0]
            if package == "xmagsat" and other in level and other != own:
                assert level[other] > level[own], f"{module} imports {target}"
            if target == "xmagsat" and own not in ("cli", "accessor", "__init__"):
                assert any(name.startswith("xmagsat.") for name in targets), module
    graphlib.TopologicalSorter({key: graph[key] & graph.keys() - {key} for key in graph}).prepare()


def test_importing_loads_neither_numba_nor_matplotlib():
    code = "import sys, xmagsat; print({'numba', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", SUBPACKAGES)
def test_public_functions_are_documented(name):
    package = getattr(xmagsat, name)
    for function in (getattr(package, key) for key in package.__all__):
        parameters = list(inspect.signature(function).parameters)
        assert len(inspect.getdoc(function)) > 30
        assert all(parameter in function.__doc__ for parameter in parameters), function


def test_a_method_is_its_function(day):
    assert day.magsat.filter_orbits.__doc__ == xmagsat.tracks.filter_orbits.__doc__
    assert next(iter(inspect.signature(day.magsat.to_grid).parameters)) == "region"
    xr.testing.assert_identical(day.magsat.select(dst=9), xmagsat.tracks.select(day, dst=9))


def test_kinds_survive_xarray_operations(day):
    assert xr.concat([day.where(day["Kp"] < 2), day], "time").magsat.kind == "tracks"
    assert day.magsat.to_grid(spacing=10).sel(latitude=slice(0, 40)).magsat.kind == "grid"
    with pytest.raises(xmagsat.KindError, match="standardize"):
        _ = xr.Dataset({"a": ("x", [1])}).magsat.kind


def test_the_wrong_kind_names_what_was_found_and_what_to_call(day):
    with pytest.raises(xmagsat.KindError, match=r"coefficients.*'tracks'.*open_coefficients"):
        day.magsat.band(1, 2)


def test_methods_keep_their_input_and_unknown_variables_and_append_history(day):
    tracks = day.isel(time=slice(1800)).assign(note=("other", [1, 2]))
    before = tracks.copy(deep=True)
    out = tracks.magsat.filter_orbits(order=3).magsat.detrend_passes(latitude=50)
    xr.testing.assert_identical(tracks, before)
    xr.testing.assert_identical(out["note"], tracks["note"])
    calls = out.attrs["history"].splitlines()
    assert [call.partition("(")[0] for call in calls[1:]] == [
        "subtract_field",
        "filter_orbits",
        "detrend_passes",
    ]
    assert "order=3" in calls[2]


def test_every_variable_has_units_and_a_long_name(day):
    tracks = day.magsat.label_orbits().magsat.add_magnetic_coordinates().magsat.despike()
    results = [
        tracks.magsat.filter_orbits(2, altitude=400, details=True),
        day.magsat.to_grid(spacing=10),
        day.magsat.orbit_coefficients(2),
        day.magsat.orbit_quality(),
        day.magsat.pass_agreement(),
    ]
    for result in results:
        for name, variable in result.variables.items():
            assert variable.attrs["long_name"], name
            assert variable.dtype.kind == "M" or variable.attrs["units"], name
