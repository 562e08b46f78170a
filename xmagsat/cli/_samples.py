"""``xmagsat samples``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import xmagsat
from xmagsat.cli._console import progress, say


def command(
    names: Annotated[list[str] | None, typer.Argument(help="Samples to fetch.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Fetch all of them.")] = False,
    catalog: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Write the STAC and Intake catalogues here, with the fetched samples' stores.",
        ),
    ] = None,
) -> None:
    """List the sample data, or fetch some into the cache."""
    from xmagsat.samples import _catalog, _fetch

    table = xmagsat.list_samples()
    names = list(table.index) if every else names or []
    for name in names:
        with progress(f"Fetching {name}"):
            sample = xmagsat.load_sample(name)
            if catalog:
                xmagsat.io.save(sample, _catalog.store_in(catalog, name), overwrite=True)
        say(f"{name}: {_fetch.store_of(name)}")
        say(f"  Cite:  {sample.attrs['references']}\n  Terms: {sample.attrs['license']}")
    if catalog:
        _catalog.write_catalogs(catalog)
        say(f"Wrote {catalog / 'catalog.json'} and {catalog / 'intake.yaml'}")
    elif not names:
        for name, row in table.iterrows():
            say(f"{name} ({row['kind']}{', cached' * row['cached']})\n  {row['description']}")
        say(f"\nFetch with: xmagsat samples NAME. The cache is {_fetch.cache()}")
