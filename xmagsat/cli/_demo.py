"""``xmagsat demo``."""

from __future__ import annotations

import warnings
from typing import Annotated

import typer
import xarray as xr

import xmagsat
from xmagsat.cli import _shared
from xmagsat.cli._console import progress, say
from xmagsat.cli._map import Report, map_and_write
from xmagsat.schema import EARTH_RADIUS

_OUTPUT = "xmagsat-demo.zarr"


def command(
    output: _shared.Output = _OUTPUT,
    days: Annotated[float, typer.Option(min=1, max=200, help="Length of the mission.")] = 30,
    seed: Annotated[int, typer.Option(help="Seed of the simulation.")] = 0,
    report: Report = False,
    overwrite: _shared.Overwrite = False,
) -> None:
    """Map the crust from a simulated mission, offline."""
    from xmagsat.cli._recipe import Request

    overwrite = overwrite or output == _OUTPUT
    _shared.check_output(output, overwrite, *[".html"] * report)
    say("Simulating a Magsat-like mission. The first run also compiles, for about a minute.")
    with progress("Simulating"):
        mission = xmagsat.simulate_mission(days, cadence=10, seed=seed, chunks=2**15)
        mission = mission[["B_NEC", "true_crust_NEC"]].compute()
    with warnings.catch_warnings():
        # The simulated gaps always cost a few orbits, as the printed counts show.
        warnings.filterwarnings("ignore", ".*could not treat")
        grid = map_and_write(mission[["B_NEC"]], Request(), output, overwrite, report).grid
    truth = mission.rename(true_crust_NEC="dB_NEC").magsat.to_grid(
        spacing=float(grid["latitude"][1] - grid["latitude"][0]),
        altitude=float(grid["radius"]) - EARTH_RADIUS,
        cutoff=grid.attrs["cutoff"],
    )
    found, true = (x["dB_NEC"].sel(NEC="C", latitude=slice(-45, 45)) for x in (grid, truth))
    score = float(xr.corr(found, true))
    say(f"Below 45° latitude, ΔZ correlates with the true crust at {score:.2f}.")
