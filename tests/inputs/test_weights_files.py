"""Weights files as GeoDa, spdep and ArcGIS write them."""

import struct

import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import raises, warns


@pytest.fixture(scope="module")
def areas(columbus):
    """Row 0 is an island. KEY is a shuffled numbering, and CODE holds the id that R writes as 1e+05."""
    data = columbus.drop([1, 2])[["geometry"]].reset_index(drop=True)
    order = np.random.default_rng(0).permutation(47)
    return data.assign(KEY=order + 1, CODE=order + 99_990, NAME=[f"é{i}" for i in order])


def gal(data, ids, island="\n"):
    ids, W = np.asarray(ids, dtype=str), gs.weights(data).sparse.toarray()
    entries = zip(ids, (ids[row > 0] for row in W), strict=True)
    return "".join(f"{a} {len(b)}\n" + (" ".join(b) + "\n" if len(b) else island) for a, b in entries)


def gwt(data, ids):
    ids = np.asarray(ids)
    return "".join(
        f"{ids[i]} {ids[j]}   1\n" for i, j in zip(*gs.weights(data).sparse.nonzero(), strict=True)
    )


def assert_read(data, path):
    assert_allclose(gs.weights(data, path).sparse.toarray(), gs.weights(data).sparse.toarray())


@pytest.mark.parametrize("write", [gal, gwt])
@pytest.mark.parametrize(
    ("header", "column", "encoding"),
    [
        ("47", None, "utf-8-sig"),
        ("0 47 unknown unknown", None, "utf-8"),
        ("0 47 unknown unknown", "CODE", "utf-8"),
        ("0 47", None, "utf-8"),
        ("0 47 areas", None, "utf-8"),
        ('0 47 "my areas" KEY', "KEY", "utf-16"),
        ("\n0 47 my áreas key", "KEY", "cp1252"),
        ("0 47 areas NAME", "NAME", "cp1252"),
        ("CODE", "CODE", "utf-8"),
    ],
)
def test_text_files(areas, tmp_path, write, header, column, encoding):
    body = write(areas, areas.index + 1 if column is None else areas[column]).replace("100000", "1e+05")
    path = tmp_path / f"w.{write.__name__.upper()}"
    path.write_text(f"{header}\n{body}\n\n", encoding, newline="\r\n")
    path.with_suffix(".dbf").write_text("not a table")
    assert_read(areas, path)
    if column and "unknown" not in header:
        assert_read(areas.sample(frac=1, random_state=0).iloc[3:].reset_index(drop=True), path)


def test_an_island_needs_no_blank_line(areas, tmp_path):
    (tmp_path / "w.gal").write_text("0 47 areas KEY\n" + gal(areas, areas["KEY"], island=""))
    assert_read(areas, tmp_path / "w.gal")


@pytest.mark.parametrize("write", [gal, gwt])
@pytest.mark.parametrize("start", [0, 1])
def test_the_map_overrules_the_header(areas, tmp_path, write, start):
    data = areas.assign(KEY=areas["KEY"] - 1 + start).set_index("NAME")
    path = tmp_path / f"w.{write.__name__}"
    path.write_text("0 47 areas KEY\n" + write(data, np.arange(47) + start))
    with warns("weights-ids-rematched"):
        assert_read(data, path)


@pytest.mark.parametrize(("integer", "fixed"), [("i", False), ("i", True), ("q", True)])
def test_swm(areas, tmp_path, integer, fixed):
    ids, W = areas["KEY"].to_numpy(), gs.weights(areas).sparse.toarray()
    header = f"VERSION@10.1;UNIQUEID@KEY;INPUTFC@C:/a@b;FIXEDWEIGHTS@{fixed};HASID64@{integer == 'q'}\n"
    content = header.encode() + struct.pack(f"<2{integer}", 47, 1)
    for origin, row in zip(ids, W, strict=True):
        count = (row > 0).sum()
        values = [*row[row > 0][: 1 if fixed else None], count] if count else []
        content += struct.pack(f"<{count + 2}{integer}{len(values)}d", origin, count, *ids[row > 0], *values)
    (tmp_path / "w.swm").write_bytes(content)
    assert_read(areas, tmp_path / "w.swm")
    (tmp_path / "w.swm").write_bytes(content[:-20])
    with raises("unreadable-file"):
        gs.weights(areas, tmp_path / "w.swm")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["ohio.swm", "us48_INVERSE_DISTANCE.swm", "us48_CONTIGUITY_EDGES_ONLY.swm", "baltim.tri.k12.kwt"]
)
def test_files_that_the_programs_wrote(name):
    path = libpysal.examples.get_path(name)
    file = libpysal.io.open(path, "r", "gwt" if name.endswith("kwt") else "swm")
    theirs = file.read()
    file.close()
    expected = theirs.sparse.toarray() * (1 - np.eye(theirs.n))
    data = pd.DataFrame({"y": 0}, index=[str(label) for label in theirs.id_order])
    data = data.assign(RECORD_ID=data.index, ST_FIP_INT=data.index, STATION=data.index)
    assert_allclose(gs.weights(data, path, standardize=False).sparse.toarray(), expected)


@pytest.mark.parametrize(
    ("name", "text", "code"),
    [
        ("w.gal", "", "unreadable-file"),
        ("w.gal", "2\n1 1\n2\n2 2\n1", "unreadable-file"),
        ("w.gal", "2\n1 1\n2\n2 1\n3", "unreadable-file"),
        ("w.gal", "2\n1 1\n2\n1 1\n2", "unreadable-file"),
        ("w.gwt", "2\n1 2 1\n2 1", "unreadable-file"),
        ("w.kwt", "2\n1 2 one", "unreadable-file"),
        ("w.swm", "text", "unreadable-file"),
    ],
)
def test_broken_files(areas, tmp_path, name, text, code):
    (tmp_path / name).write_text(text)
    with raises(code):
        gs.weights(areas, tmp_path / name)
