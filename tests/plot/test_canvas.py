"""What all plots share: their axes, their text, and the need for matplotlib."""

import io
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pathep as pp
from pathep.cli import main
from pathep.plot.canvas import literal

PATH = pp.Path(np.zeros((3, 2)), 1.0)


def test_without_axes_there_is_a_new_figure():
    plt.switch_backend("Agg")
    first, second = pp.plot.paths(PATH), pp.plot.paths(PATH)
    assert first.figure is not second.figure
    plt.close("all")
    with pytest.raises(TypeError, match="ax must be one matplotlib Axes"):
        pp.plot.paths(PATH, ax=first.figure)


@pytest.mark.parametrize("name", [r"$\nonsense{$", "from $1 to $2", r"a\$b$", "_hidden"])
def test_a_name_is_shown_as_it_is_written(ax, name):
    pp.plot.paths(PATH, labels=[name, "y"], ax=ax)
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert f"{name}</text>" in picture.getvalue()


def test_control_characters_and_tex_are_escaped():
    assert literal("a\x1b\n") == r"a\x1b\n"
    with matplotlib.rc_context({"text.usetex": True}):
        assert literal(r"\input{a_b} 5%") == r"\textbackslash{}input\{a\_b\} 5\%"


def test_without_matplotlib_the_message_names_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pathep\[plot\]"):
        pp.plot.paths(PATH)
    assert main(["check", "--plot", "page.png"]) == 2
    assert "pathep[plot]" in capsys.readouterr().err


def test_importing_the_plots_imports_no_matplotlib():
    script = "import sys, pathep.plot.page; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
