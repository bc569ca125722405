"""`make bench-gpu`, with the CPU standing in for a card."""

import importlib
import os
import pathlib

import jax
import numpy as np
import pytest

import pathep as pp
from pathep.models.base import Model


@pytest.fixture
def card(monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parents[1] / "benchmarks")
    module = importlib.import_module("card")
    monkeypatch.setenv("PATHEP_TARGET", "gpu")
    monkeypatch.setattr(module, "SECONDS_TIMED", 0)
    return module


def test_every_model_that_can_be_simulated_has_a_row(card):
    classes = (getattr(pp, name) for name in pp.__all__)
    models = {a for a in classes if isinstance(a, type) and issubclass(a, Model)}
    assert models - {type(kind.model) for kind in card.kinds().values()} == {pp.Lagrangian}


def test_without_a_card_it_says_what_to_install(card, monkeypatch):
    monkeypatch.delenv("PATHEP_TARGET")
    with pytest.raises(SystemExit, match="JAX sees no GPU"):
        card.main([])


def test_a_wrong_row_or_an_error_fails_the_table_and_spares_the_rest(card, capsys):
    on_card = lambda: os.environ["PATHEP_TARGET"] == "gpu"
    runs = {
        "off": lambda n, _: np.full(n, 1 + 0.002 * on_card()),
        "nan": lambda n, _: np.append(np.ones(n - 1), np.nan if on_card() else 1),
        "broken": lambda n, _: np.ones(n) * (1 / (not on_card())),
        "rounded": lambda n, _: np.full(n, 1 + 1e-5 * on_card()),
    }
    rows = {name: card.Row(run, 2**14) for name, run in runs.items()}
    assert not card.table(rows, jax.devices()[0])
    lines = {row.split()[0]: row for row in capsys.readouterr().out.splitlines() if row}
    assert lines["off"].endswith("WRONG") and lines["nan"].endswith("WRONG")
    assert "FAILED: ZeroDivisionError" in lines["broken"] and lines["rounded"].endswith("ok")


@pytest.mark.thorough
def test_a_kind_passes_and_is_timed(card, capsys):
    with pytest.raises(SystemExit) as end:
        card.main(["tilted ring"])
    [row] = (line for line in capsys.readouterr().out.splitlines() if line.startswith("tilted"))
    assert not end.value.code and row.count("100.0%") == 2 and row.endswith("ok")
