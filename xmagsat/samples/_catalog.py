"""The registry of samples as a static STAC catalogue and as an Intake catalogue."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import yaml

from xmagsat.samples._registry import SAMPLES, Sample

_STAC = "1.1.0"
_EXTENSIONS = [
    "https://stac-extensions.github.io/scientific/v1.0.0/schema.json",
    "https://stac-extensions.github.io/file/v2.1.0/schema.json",
]
_SHA256 = "1220"  # how a multihash says SHA-256
_GLOBE = [[-180, -90], [180, -90], [180, 90], [-180, 90], [-180, -90]]


def store_in(folder: Path, name: str) -> Path:
    """Say where the STAC catalogue in a folder expects a sample's store."""
    return folder / "stores" / f"{name}.zarr"


def write_catalogs(folder: Path) -> None:
    """Write both catalogues."""
    for name, content in catalog_files().items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content, encoding="utf-8", newline="\n")


def catalog_files() -> dict[str, str]:
    """Return the text of each file of the catalogues, by relative path."""
    items = {f"items/{name}.json": _item(name, sample) for name, sample in SAMPLES.items()}
    root = {
        "type": "Catalog",
        "stac_version": _STAC,
        "id": "xmagsat-samples",
        "description": "Sample data of xmagsat: satellite magnetometer tracks and field models.",
        "links": [
            {"rel": "root", "href": "./catalog.json", "type": "application/json"},
            *(
                {"rel": "item", "href": f"./{path}", "type": "application/geo+json"}
                for path in items
            ),
        ],
    }
    documents: dict[str, Any] = {"catalog.json": root, **items}
    texts = {path: json.dumps(one, indent=2) + "\n" for path, one in documents.items()}
    entries = {name: _entry(name, sample) for name, sample in SAMPLES.items()}
    intake = {
        "version": 2,
        "metadata": {"description": root["description"]},
        "aliases": {name: name for name in entries},
        "data": {},
        "entries": entries,
        "user_parameters": {},
    }
    return texts | {"intake.yaml": yaml.safe_dump(intake, sort_keys=False, width=100)}


def _item(name: str, sample: Sample) -> dict[str, Any]:
    assets: dict[str, Any] = {
        "zarr": {
            "href": store_in(Path(".."), name).as_posix(),
            "type": "application/vnd.zarr",
            "roles": ["data"],
            "description": f"Made on this machine by: xmagsat samples {name} --catalog FOLDER",
        }
    }
    for file in sample.files:
        assets[Path(file.path).name] = {
            "href": file.url,
            "type": "application/netcdf" if file.path.endswith(".nc") else "text/plain",
            "roles": ["source"],
            "file:checksum": _SHA256 + file.sha256,
        }
    return {
        "type": "Feature",
        "stac_version": _STAC,
        "stac_extensions": _EXTENSIONS[: 1 + bool(sample.files)],
        "id": name,
        "geometry": {"type": "Polygon", "coordinates": [_GLOBE]},
        "bbox": [*_GLOBE[0], *_GLOBE[2]],
        "properties": {
            "description": sample.description,
            "datetime": None,
            "start_datetime": f"{sample.period[0]}T00:00:00Z",
            "end_datetime": f"{sample.period[1]}T23:59:59Z",
            "sci:citation": sample.citation,
            "xmagsat:kind": sample.kind,
            "xmagsat:simulated": not sample.files,
            "xmagsat:terms": sample.terms,
        },
        "links": [
            {"rel": rel, "href": "../catalog.json", "type": "application/json"}
            for rel in ("root", "parent")
        ],
        "assets": assets,
    }


def _entry(name: str, sample: Sample) -> dict[str, Any]:
    """Describe a call of `load_sample`, so that an entry opens with nothing prepared."""
    return {
        "reader": "intake.readers.convert:GenericFunc",
        "kwargs": {"func": "{func(xmagsat:load_sample)}", "name": name},
        "output_instance": "xarray:Dataset",
        "metadata": {
            "description": sample.description,
            "kind": sample.kind,
            "simulated": not sample.files,
            "citation": sample.citation,
            "terms": sample.terms,
        },
        "user_parameters": {},
    }
