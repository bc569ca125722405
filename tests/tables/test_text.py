"""One table, saved in the ways that people save it."""

import pickle
import re

import numpy as np
import pytest

import pathep as pp
from pathep.tables import table

T = [0.0, 0.5, 1.0, 1.5, 2.0]
X = [[1.25, 1200.5], [-0.75, 1199.25], [0.125, 1201.0], [2.0, 1203.5], [1.5, 1198.75]]
HEADER = "t,x,y\n"
BODY = "".join(f"{t},{x},{y}\n" for t, (x, y) in zip(T, X, strict=True))
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  t (s)   x (µm)   y (µm)\n" + BODY.replace(",", "    ").replace("\n", " \n  "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": re.sub(r";1(\d\d\d)", r";1.\1", GERMAN),
    "windows": CLEAN.replace("\n", "\r\n"),
    "classic mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "separator hint": "sep=;\n" + GERMAN,
    "title": "Bead 3, 12 March\nfps,100\n\n" + CLEAN,
    "padded title": "Bead 3,,\n,,\n" + CLEAN + ",,\n,,\n",
    "title, no header": "Recorded in 2024\n" + BODY,
    "comments": "# a, b\n% c\n" + CLEAN.replace("\n1.0", "\n# pause, 3 s\n1.0"),
    "header in a comment": "# t x y\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "capitals and units": "Time [s],X (µm),Y/µm\n" + BODY,
    "units in names": "time_s,x_um,y_um\n" + BODY,
    "row of units": HEADER + "s,-,-\n" + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row names": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.split())),
    "row names from R": '"t","x","y"\n'
    + "".join(f'"{i}",{r}\n' for i, r in enumerate(BODY.split())),
    "typographic minus": CLEAN.replace("-", "−"),
    "sum row": CLEAN + "Total,4.125,6003\n",
    "notes": "t,x,y,note\n" + BODY.replace("\n", ',"a,\nb"\n', 2),
    "no header": BODY,
}


def assert_is_the_table(path):
    np.testing.assert_array_equal(path.x, X)
    np.testing.assert_array_equal(path.t, T)
    assert path.mask is None


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_path(save, name):
    assert_is_the_table(pp.read_paths(save(SAVED[name])))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((e, "Höhe (µm)") for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp1251", "положение частицы по горизонтали"),
    ],
)
def test_names_survive_the_encoding(save, encoding, name):
    file = save(f"t,{name},y\n{BODY}", encoding=encoding)
    assert_is_the_table(pp.read_paths(file, time="t", columns=[name, "y"]))


def test_encoding_can_be_named(save):
    file = save(f"t,ξ,y\n{BODY}", encoding="cp1253")
    assert_is_the_table(pp.read_paths(file, columns=["ξ", "y"], encoding="cp1253"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# note\n\n" + CLEAN.replace("0.125", "0.1z5"), r"line 6, column 1 \('x'\).*'0.1z5'"),
        (CLEAN.replace("1.25", "#DIV/0!"), "line 2, column 1"),
        (BODY.replace("0.0,", "#VALUE!,", 1), "line 1, column 0"),
        (CLEAN.replace("0.125", "inf"), "line 4, column 1.*finite"),
        (BODY.replace("\n", " µm\n"), "line 1, column 2"),
        (CLEAN.replace("\n1.0,", "\n,"), "line 4, column 0.*expected a time"),
        (CLEAN.replace("0.125", "0,125"), "line 4: expected 3 cells, got 4"),
        (CLEAN.replace("0.125", "0,1,2,5"), "line 4: expected 3 cells, got 6"),
        (CLEAN.replace(",0.125", "").replace(",", " "), "line 4: expected 3 cells, got 2"),
        (CLEAN.replace("0.125", '"0.125'), "quotation mark"),
        (CLEAN.replace("0.125", "0\0"), "line 4 holds a zero byte"),
        ("t\tx\n1\t1,234\n2\t1,512\n", "line 2.*decimals or thousands.*decimal="),
        ("12,5\n12,25\n11,75\n", "two columns or one.*decimal="),
        ("t,x,é\n0,1,é\n1,2,é\n2,1,éé".encode() + b"\xff\n", "line 4.*not UTF-8"),
        (HEADER, "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_bad_text_is_refused_by_its_cause(save, text, message):
    with pytest.raises(ValueError, match=r"table\.csv: .*" + message):
        pp.read_paths(save(text))


def test_decimal_settles_what_is_ambiguous(save):
    file = save("12,5\n12,25\n11,75\n")
    assert pp.read_paths(file, dt=1, decimal=",").x.tolist() == [[12.5], [12.25], [11.75]]
    assert pp.read_paths(file, dt=1, decimal=".").x.shape == (3, 2)
    assert pp.read_paths(save("x\n12,5\n12,25\n"), dt=1).x.tolist() == [[12.5], [12.25]]


def test_a_bad_cell_far_down_a_long_file_is_found(save):
    rows = [f"{i},{i % 7}.5" for i in range(400_000)]
    rows[333_333] = "333333,oops"
    with pytest.raises(ValueError, match="line 333335, column 1"):
        pp.read_paths(save("t,x\n" + "\n".join(rows)))


def test_a_last_line_cut_short_is_masked(save):
    assert pp.read_paths(save(CLEAN + "2.5,1.")).mask.tolist() == [True] * 5 + [False]


def test_a_pickle_is_refused(save):
    with pytest.raises(ValueError, match="pickle"):
        pp.read_paths(save(pickle.dumps(X), "table.npy"))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(table.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 4 GiB"):
        pp.read_paths(tmp_path / "huge.csv")
