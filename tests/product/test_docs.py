"""The manual builds, and its code runs. XMAGSAT_REDRAW=1 also renews its pictures."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: BLOCK.findall(page.read_text(encoding="utf-8")) for page in PAGES}


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("samples")


@pytest.mark.filterwarnings("ignore::xmagsat.errors.XmagsatWarning")
@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_the_code_of_a_page_runs(page, request, cache, tmp_path, monkeypatch):
    code = "\n".join(CODE[page])
    # A mirror, be it an empty one, keeps every page away from the real URLs.
    real = re.search(r"load_sample\((?!\"simulated)", code)
    monkeypatch.setenv("XMAGSAT_MIRROR", str(request.getfixturevalue("data") if real else tmp_path))
    monkeypatch.setenv("XMAGSAT_DATA_DIR", str(cache))
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {"__name__": "manual"})
    for picture in tmp_path.glob("*.png"):
        if os.environ.get("XMAGSAT_REDRAW"):
            shutil.copy(picture, ROOT / "docs/img")
        assert (ROOT / "docs/img" / picture.name).exists()


def test_every_picture_is_drawn_by_a_page():
    code = "".join(block for blocks in CODE.values() for block in blocks)
    pictures = [path.name for path in (ROOT / "docs/img").iterdir()]
    assert pictures
    assert [name for name in pictures if f'"{name}"' not in code] == []


def test_the_manual_builds_strictly(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "inner and outer planar harmonics" in (tmp_path / "api/index.html").read_text("utf-8")
