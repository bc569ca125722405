"""The examples in the README and the docs run, and print what their pages show.

A python block that prints is followed by a text block with its output. To rewrite those outputs,
run `python tests/test_manual.py docs/PAGE.md ...`. It leaves any figures in build/manual/.
"""

import contextlib
import io
import os
import pathlib
import re
import runpy
import sys
import tokenize
import warnings

import jax
import numpy as np
import pytest

ROOT = pathlib.Path(__file__).parent.parent
README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/*.md"))
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.S | re.M
)
PAGES = [page for page in (README, *DOCS) if EXAMPLE.search(page.read_text("utf-8"))]


def with_real_output(page):
    """Return the page with the real output of each example. Like JAX, a page starts in float32."""
    namespace = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(example["code"], page.name, "exec"), namespace)
        printed = re.sub(r" +$", "", stream.getvalue(), flags=re.M)
        return f"```python\n{example['code']}```\n" + (printed and f"\n```text\n{printed}```\n")

    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        return EXAMPLE.sub(run, page.read_text("utf-8"))
    finally:
        jax.config.update("jax_enable_x64", before)


LONG = [pytest.mark.thorough, pytest.mark.long_run]
MARKS = {"README": [], "fields": LONG, "rare-events": LONG}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=MARKS.get(page.stem, pytest.mark.thorough)) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_a_page_shows_its_real_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    assert with_real_output(page) == page.read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_number_shown_is_a_checked_output(page):
    text = page.read_text("utf-8")
    assert "```text" not in EXAMPLE.sub("", text), "an output follows no example"
    for example in EXAMPLE.finditer(text):
        assert ("print(" in example["code"]) == bool(example["shown"]), example["code"]
        for token in tokenize.generate_tokens(io.StringIO(example["code"]).readline):
            if token.type == tokenize.COMMENT:
                assert not re.search(r"\d", token.string), f"print the number in: {token.line}"


def test_the_nav_and_the_readme_list_every_page():
    names = {page.name for page in DOCS}
    assert set(re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text("utf-8"))) == names
    assert set(re.findall(r"\(docs/([\w-]+\.md)", README.read_text("utf-8"))) == names


def test_every_link_leads_to_a_file():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(
            r"\]\((?!https?:|#)([^)#\s]+\.\w+|[^)#\s]+/)[)#]", page.read_text("utf-8")
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_python_file_that_a_page_names_exists():
    folders = ROOT, ROOT / "pathep", ROOT / "benchmarks"
    for page in (README, *DOCS):
        for name in re.findall(r"[\w/]+\.py\b", page.read_text("utf-8")):
            assert any((folder / name).exists() for folder in folders), f"{page.name} names {name}"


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


if __name__ == "__main__":
    pages = [pathlib.Path(name).resolve() for name in sys.argv[1:]]
    os.environ["MPLBACKEND"] = "Agg"
    warnings.simplefilter("error")
    (figures := ROOT / "build" / "manual").mkdir(parents=True, exist_ok=True)
    os.chdir(figures)
    for page in pages:
        page.write_text(with_real_output(page), "utf-8")
