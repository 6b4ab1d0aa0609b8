"""Run the README's and the manual's examples. Blocks marked python3 need the reader's files, cluster or network."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^\.\. (?:code-block:: python|plot::)\n(?:    :.*\n)*\n((?:    .*\n|\n)+)", re.MULTILINE)
PAGES = [
    path for path in [ROOT / "README.rst", *sorted(ROOT.glob("docs/*.rst"))] if BLOCK.search(path.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore:AIA's degradation table could not be downloaded")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_run(page, tmp_path, monkeypatch):
    code = textwrap.dedent("".join(BLOCK.findall(page.read_text("utf-8"))))
    if "eispac" in code:
        pytest.importorskip("eispac")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code, page.name, "exec"), names)
    assert any(type(value).__module__.startswith(("sunpy_dem", "sunpy.map")) for value in names.values())
