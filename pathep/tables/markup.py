"""TrackMate's two XML files: the simple export of tracks, and the full model."""

from __future__ import annotations

import contextlib
import re
import zipfile
from collections import Counter
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from pathep._checks import warn
from pathep.tables import cells
from pathep.tables.table import Table

MARK = re.compile(rb"\s*<(?:\?xml|!DOCTYPE|!--|Tracks\b|TrackMate\b)")
_KEPT = {"particle", "detection", "Model", "Spot", "Track", "Edge", "FilteredTracks", "TrackID"}


class Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    line: int

    def need(self, name: str) -> str:
        if name not in self.attributes:
            raise ValueError(f"line {self.line}: <{self.tag}> has no {name}")
        return self.attributes[name]


def read_xml(text: bytes) -> Table:
    """The spots of an XML file in UTF-8, each with its track."""
    parser = _parser("utf-8")
    elements: list[Element] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag in _KEPT or not elements:
            elements.append(Element(tag, attributes, parser.CurrentLineNumber))

    parser.StartElementHandler = start
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not well-formed XML: {error}") from None
    if (root := elements[0].tag) not in _READERS:
        raise ValueError(f"of XML only TrackMate's is read, and this begins with <{root}>")
    return _READERS[root](elements)


def refuse_entities(archive: zipfile.ZipFile) -> None:
    """Check the start of every part of a workbook, before another parser is given it."""
    for member in archive.infolist():
        parser, begun = _parser(None), list[str]()
        parser.StartElementHandler = lambda tag, _, begun=begun: begun.append(tag)
        with archive.open(member) as part, contextlib.suppress(expat.ExpatError):  # as in a picture
            while not begun and (chunk := part.read(4096)):
                parser.Parse(chunk)


def _parser(encoding: str | None) -> Any:
    """A parser that stops at a document type, the only place where entities are declared."""

    def refuse(*_: Any) -> None:
        raise ValueError("its XML has a DOCTYPE, whose entities are never expanded; remove that")

    parser = expat.ParserCreate(encoding)
    parser.StartDoctypeDeclHandler = refuse
    return parser


def _tracks(elements: list[Element]) -> Table:
    """<particle>s of <detection>s, whose t counts frames."""
    spots, labels, label = [], [], np.nan
    for i, element in enumerate(elements):
        if element.tag == "particle":
            label = i
        elif element.tag == "detection":
            spots.append(element)
            labels.append(label)
    table = _table(spots, labels, ("t", "x", "y"), "particle")
    table.names[table.names.index("t")] = "frame"
    root = elements[0].attributes
    # An image with no calibration has the interval 0.
    table.dt = cells.number(root.get("frameInterval", ""), ".") or None
    table.time_unit = root.get("timeUnits", "")
    return table


def _model(elements: list[Element]) -> Table:
    """<Spot>s, joined by the <Edge>s of those <Track>s that pass the user's filters."""
    spots = {e.need("ID"): e for e in elements if e.tag == "Spot"}
    filtered = any(e.tag == "FilteredTracks" for e in elements)
    shown = {e.need("TRACK_ID") for e in elements if e.tag == "TrackID"}
    tracks: dict[float, list[tuple[str, str]]] = {}
    edges: list[tuple[str, str]] = []
    frame = lambda spot: float(spots[spot].need("FRAME"))
    for element in elements:
        if element.tag == "Track":
            edges, label = [], element.need("TRACK_ID")
            if label in shown or not filtered:
                edges = tracks.setdefault(float(label), [])
        elif element.tag == "Edge":
            ends = element.need("SPOT_SOURCE_ID"), element.need("SPOT_TARGET_ID")
            if not all(end in spots for end in ends):
                raise ValueError(f"line {element.line}: an edge joins {ends}, but one is no spot")
            edges.append(ends if frame(ends[0]) <= frame(ends[1]) else (ends[1], ends[0]))
    cut = [_branches(sorted(tracks[k], key=lambda edge: frame(edge[0]))) for k in sorted(tracks)]
    if not (branches := [branch for track in cut for branch in track]):
        raise ValueError("it holds no tracks; link the spots in TrackMate, or relax its filters")
    if n_split := sum(len(track) > 1 for track in cut):
        warn(
            f"tracks that split or merge are cut into branches, each read as a track, so that "
            f"every link is one step: {n_split} of {len(cut)}"
        )
    rows = [spot for branch in branches for spot in branch]
    labels = [float(i) for i, branch in enumerate(branches) for _ in branch]
    linked = set(rows)
    loose = [
        i for i, e in spots.items() if i not in linked and e.attributes.get("VISIBILITY") != "0"
    ]
    labels += [np.nan] * len(loose)
    needed = ("FRAME", "POSITION_X", "POSITION_Y")
    table = _table([spots[i] for i in rows + loose], labels, needed, "TRACK_ID")
    models = (e.attributes for e in elements if e.tag == "Model")
    table.time_unit = next(models, {}).get("timeunits", "")
    return table


def _branches(edges: list[tuple[str, str]]) -> list[list[str]]:
    """The runs of spots between forks, from edges in order of time. Runs share their forks."""
    leaving, arriving = Counter(a for a, _ in edges), Counter(b for _, b in edges)
    branches: list[list[str]] = []
    ending: dict[str, list[str]] = {}
    for a, b in edges:
        if not (leaving[a] == arriving[a] == 1 and a in ending):
            branches.append([a])
            ending[a] = branches[-1]
        ending[b] = ending.pop(a)
        ending[b].append(b)
    return branches


def _table(spots: list[Element], labels: list[float], needed: tuple[str, ...], track: str) -> Table:
    """A column an attribute, and last the track."""
    import pandas as pd

    if not spots:
        raise ValueError("it holds no tracks")
    names = list(dict.fromkeys([*needed, *(name for spot in spots for name in spot.attributes)]))
    columns = []
    for name in names:
        text = [s.need(name) if name in needed else s.attributes.get(name, "nan") for s in spots]
        try:
            columns.append(pd.Series(np.array(text, float)))
        except ValueError:  # a label, or a bad cell that the table will name
            columns.append(pd.Series(text, dtype=object))
    lines = np.array([spot.line for spot in spots])
    return Table([*columns, pd.Series(labels)], [*names, track], lines, track=len(names))


_READERS = {"Tracks": _tracks, "TrackMate": _model}
