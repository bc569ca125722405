"""The code in the README and the docs runs, and the README's prints what it says."""

import os
import pathlib
import re
import runpy
import sys

import numpy as np
import pytest

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text("utf-8")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.thorough
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run(page)


def test_the_readme_shows_its_real_output(capsys):
    run(ROOT / "README.md")
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(
            r"\]\((?!https?:|#)([^)#\s]+\.\w+|[^)#\s]+/)[)#]", page.read_text("utf-8")
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def dragged_trap(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["dragged_trap.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / "dragged_trap.py"))
    return capsys.readouterr().out.splitlines()[-1]


def test_the_dragged_trap_example_on_a_bead_that_lags(tmp_path, monkeypatch, capsys):
    """The bead trails the centre by 0.5 over a distance of 4: the heat is k · 0.5 · 4."""
    t = np.arange(41) * 0.1
    np.savetxt(tmp_path / "lag.txt", np.stack([t, t - 0.5, t], axis=1))
    options = ["--stiffness", 3, "--temperature", 0.25]
    assert dragged_trap(monkeypatch, capsys, tmp_path / "lag.txt", *options) == "S_m = 24.00"


def test_the_dragged_trap_example_on_the_real_recording(monkeypatch, capsys):
    file = pathlib.Path(os.environ.get("PATHEP_RECORDINGS", "absent"), "dragged_trap.txt")
    if not file.exists():
        pytest.skip("PATHEP_RECORDINGS does not hold the recording")
    assert dragged_trap(monkeypatch, capsys, file) == "S_m = 96.31"
