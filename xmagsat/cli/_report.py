"""One self-contained HTML page about a map."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import xmagsat
from xmagsat.cli._recipe import Outcome
from xmagsat.cli._shared import new_figure
from xmagsat.plot import plot

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; color: #222; background: white; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc }
.maps { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)) }
img { width: 100% }
table { border-collapse: collapse }
th, td { padding: .2rem 1.2rem .2rem 0; text-align: left; vertical-align: top }
th { overflow-wrap: normal }
.numbers :is(td, th):not(:first-child) { text-align: right; font-variant-numeric: tabular-nums }
.simulated { color: firebrick; border: 1px solid; padding: .5rem 1rem }
</style>"""


def render(outcome: Outcome, name: str) -> str:
    """Lay out the maps, the coverage, what each step removed, and the history."""
    grid, steps = outcome.grid, outcome.steps
    letters = list(steps["component"].values)
    table = [
        [step, f"{count:,}", *(f"{x:.1f}" for x in left), *(f"{x:.1f}" * (x > 0) for x in taken)]
        for step, count, left, taken in zip(
            *(steps[x].values.tolist() for x in ("step", "samples", "rms", "removed")), strict=True
        )
    ]
    header = ["after", "samples", *(f"Δ{x} {y}" for y in ("left", "removed") for x in letters)]
    attributes = [(key, value) for key, value in grid.attrs.items() if key != "history"]
    calls = "".join(f"<li><code>{escape(x)}</code>" for x in grid.attrs["history"].splitlines())
    notice = grid.attrs.get("simulated")
    error = "dB_NEC_error" if "dB_NEC" in grid else "dF_error"
    return "\n".join(
        [
            _HEAD,
            f"<title>{escape(name)}</title><h1>Crustal anomaly map: {escape(name)}</h1>",
            f'<p class="simulated">{escape(str(notice))}</p>' if notice else "",
            _table(outcome.choices),
            f"<h2>Maps</h2>{_maps(grid, letters)}<h2>Coverage</h2>",
            f"<p>{float((grid['count'] > 0).mean()):.1%} of the nodes have data; the rest are "
            "grey. Standard errors treat samples as independent, so they are lower bounds.</p>",
            _maps(grid.assign(count=grid["count"].where(grid["count"] > 0)), ["count", error]),
            "<h2>What each step removed</h2><p>rms in nT below 50° latitude.</p>",
            _table(table, header),
            f"<h2>History</h2><ol>{calls}</ol><h2>Attributes</h2>{_table(attributes)}",
            f"<p>Made by xmagsat {escape(xmagsat.__version__)}.</p></html>",
        ]
    )


def _table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    lines = ["<tr>" + "".join(f"<th>{escape(cell)}" for cell in header)] if header else []
    for first, *others in rows:
        cells = "".join(f"<td>{escape(str(cell))}" for cell in others)
        lines.append(f"<tr><th>{escape(str(first))}{cells}")
    return f"<table{' class=numbers' * bool(header)}>{''.join(lines)}</table>"


def _maps(grid: Any, names: Iterable[str]) -> str:
    images = []
    for name in names:
        figure, buffer = new_figure((7.5, 3.9)), io.BytesIO()
        try:
            options = {"norm": "log"} if name == "count" else {}
            title = plot(grid, name, ax=figure.add_subplot(), **options).get_title()
        except xmagsat.CoverageError:  # such as errors where every node has one sample
            continue
        figure.savefig(buffer, format="png", dpi=110)
        data = base64.b64encode(buffer.getvalue()).decode()
        images.append(f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">')
    return f'<div class="maps">{"".join(images)}</div>'
