"""``xmagsat map``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer
import xarray as xr

from xmagsat.cli import _reading, _shared
from xmagsat.cli._console import say

if TYPE_CHECKING:
    from xmagsat.cli._recipe import Outcome, Request

Report = Annotated[bool, typer.Option("--report", help="Also write one self-contained HTML page.")]


def command(
    files: _shared.Files,
    output: _shared.Output,
    region: _shared.RegionText = None,
    spacing: Annotated[float | None, typer.Option(help="Degrees between nodes.")] = None,
    altitude: Annotated[float | None, typer.Option(help="Height of the grid in km.")] = None,
    cutoff: Annotated[float | None, typer.Option(help="Shortest wavelength in km.")] = None,
    kernel: Annotated[str, typer.Option(help="gaussian, laplacian or mean.")] = "gaussian",
    model: Annotated[
        list[str] | None, typer.Option(help="Subtract this model instead of a fit; may repeat.")
    ] = None,
    correction: Annotated[
        list[str] | None,
        typer.Option(help="none, ring, filter, detrend or crossovers; may repeat, in order."),
    ] = None,
    order: Annotated[int | None, typer.Option(help="Order of the orbit filter.")] = None,
    despike: Annotated[bool, typer.Option("--despike", help="Mask spikes first.")] = False,
    kp: Annotated[str | None, typer.Option(metavar="FILE", help="File of Kp.")] = None,
    max_kp: Annotated[float | None, typer.Option(help="Highest Kp to keep.")] = None,
    dst: Annotated[str | None, typer.Option(metavar="FILE", help="File of Dst.")] = None,
    max_dst: Annotated[float | None, typer.Option(help="Largest |Dst| to keep, in nT.")] = None,
    altitudes: Annotated[
        str | None, typer.Option(metavar="LOW/HIGH", help="Altitudes to keep, in km.")
    ] = None,
    max_latitude: Annotated[float | None, typer.Option(help="Largest |latitude| to keep.")] = None,
    local_time: Annotated[
        str | None, typer.Option(metavar="FROM/TO", help="Local times to keep, in hours.")
    ] = None,
    leg: Annotated[str | None, typer.Option(help="dawn, dusk, ascending or descending.")] = None,
    dark: Annotated[bool, typer.Option("--dark", help="Keep only dark samples.")] = False,
    flags: Annotated[bool, typer.Option("--flags", help="Drop samples flagged as bad.")] = False,
    report: Report = False,
    scheduler: _shared.Scheduler = None,
    overwrite: _shared.Overwrite = False,
    date: _shared.Date = None,
    skip_bad: _shared.SkipBad = False,
    dayfirst: _reading.DayFirst = None,
    columns: _reading.Columns = None,
    vertical: _reading.Vertical = None,
    spacecraft: _reading.Spacecraft = None,
) -> None:
    """Turn tracks into a crustal anomaly map: a grid and a PNG.

    What is not given is chosen to suit the data, and printed.
    """
    from xmagsat.cli._recipe import Request

    selection = {
        "max_kp": max_kp,
        "dst": max_dst,
        "altitude": _shared.parse_numbers(altitudes, "--altitudes", "LOW/HIGH"),
        "latitude": max_latitude,
        "local_time": _shared.parse_numbers(local_time, "--local-time", "FROM/TO"),
        "leg": leg,
        "dark": dark or None,
        "flags": flags or None,
    }
    request = Request(
        _shared.parse_region(region),
        spacing,
        altitude,
        cutoff,
        kernel,
        model or (),
        correction or (),
        order,
        despike,
        {name: path for name, path in {"kp": kp, "dst": dst}.items() if path is not None},
        {name: value for name, value in selection.items() if value is not None},
    )
    _shared.check_output(output, overwrite, *[".html"] * report, inputs=[*files, *(model or ())])
    with _shared.cluster(scheduler):
        tracks = _reading.read_tracks(
            files,
            date,
            skip_bad,
            dayfirst,
            columns,
            vertical,
            spacecraft,
            time_index=scheduler is None,
        )
        map_and_write(tracks, request, output, overwrite, report)


def map_and_write(
    tracks: xr.Dataset, request: Request, output: str, overwrite: bool, report: bool
) -> Outcome:
    """Make the map, say what each step left, and write the outputs."""
    from xmagsat.cli._recipe import make_map
    from xmagsat.cli._report import render
    from xmagsat.plot import plot

    outcome = make_map(tracks, request)
    steps = outcome.steps
    say(f"rms below 50° latitude in nT ({', '.join(steps['component'].values)}), after:")
    for name, count, rms in zip(
        *(steps[x].values for x in ("step", "samples", "rms")), strict=True
    ):
        say(f"  {name:<32}{''.join(f'{value:7.1f}' for value in rms)}{count:>13,} samples")
    shown = [x for x in "ZT" if x in steps["component"]]
    wide = outcome.grid.sizes["longitude"] > 1.8 * outcome.grid.sizes["latitude"]
    figure = _shared.new_figure((9, 4.2 * len(shown)) if wide else (6.5 * len(shown), 5))
    for index, letter in enumerate(shown, 1):
        layout = (len(shown), 1) if wide else (1, len(shown))
        plot(outcome.grid, letter, ax=figure.add_subplot(*layout, index))
    page = render(outcome, output) if report else None
    _shared.write_result(outcome.grid, figure, output, overwrite)
    if page is not None:
        _shared.beside(output, ".html").write_text(page, encoding="utf-8")
        say(f"Wrote {_shared.beside(output, '.html')}")
    return outcome
