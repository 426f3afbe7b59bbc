"""The benchmarks write the manual's figures."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
TABLE = pd.DataFrame({25.0: [1.234, 2.0], "note": ["a|b", None]}, index=["one", "two"])


@pytest.fixture
def pages(tmp_path, monkeypatch):
    monkeypatch.setenv("BATTERY_SIM_PAGES", str(tmp_path))
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("It is <!-- speed --><!-- /speed --> times as fast.\n")
    (tmp_path / "docs/results.md").write_text("Above.\n<!-- fit -->\n<!-- /fit -->\nBelow.\n")
    return SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/pages.py")))


def test_figures_replace_their_block_and_nothing_else(pages, tmp_path):
    pages.publish("speed", "3")
    pages.publish("speed", r"\1")
    pages.publish("fit", TABLE.rename_axis("cell"))
    assert "is <!-- speed -->\\1<!-- /speed --> times" in (tmp_path / "README.md").read_text()
    assert (tmp_path / "docs/results.md").read_text() == (
        "Above.\n<!-- fit -->\n\n| cell | 25 | note |\n|---|---|---|\n"
        "| one | 1.23 | a\\|b |\n| two | 2.00 |  |\n\n<!-- /fit -->\nBelow.\n"
    )
    with pytest.raises(KeyError, match="No page has a block fits"):
        pages.publish("fits", TABLE, whole=False)


def test_a_partial_run_leaves_a_whole_table(pages, tmp_path, capsys):
    pages.publish("fit", TABLE)
    before, other = (tmp_path / "docs/results.md").read_text(), TABLE.replace(1.234, 9.0)
    for part in (other[:1], other[[25.0]], other.replace(2.0, float("nan"))):
        pages.publish("fit", part)
    pages.publish("fit", other, whole=False)
    assert (tmp_path / "docs/results.md").read_text() == before
    assert capsys.readouterr().out.count("| one | 9.00 |") == 4

    pages.publish_rows("fit", other[:1])
    assert (tmp_path / "docs/results.md").read_text() == before.replace("1.23", "9.00")
    with pytest.raises(ValueError, match="has the columns"):
        pages.publish_rows("fit", other[["note"]])


def test_each_block_has_a_benchmark_that_writes_it_and_each_benchmark_its_block():
    pages = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/pages.py")))
    text = "".join(page.read_text(encoding="utf-8") for page in pages.PAGES)
    blocks = [block["name"] for block in pages.BLOCK.finditer(text)]
    assert len(set(blocks)) == len(blocks) == text.count("<!--") / 2
    code = "".join(file.read_text(encoding="utf-8") for file in ROOT.glob("benchmarks/*.py"))
    assert [name for name in blocks if f'"{name}"' not in code] == []
    assert set(re.findall(r'\bpublish(?:_rows|_measured)?\(\s*"([\w-]+)"', code)) <= set(blocks)
