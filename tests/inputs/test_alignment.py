"""Weights made elsewhere must meet the right rows, or be refused."""

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose

import geospec as gs
from geospec.inputs.sample import build_sample
from tests.messages import codes, raises, warns


def shuffled(data):
    return data.sample(frac=1, random_state=3)


def assert_aligned(data, w, truth=None):
    weights = gs.weights(data, w)
    assert_allclose(weights.sparse.toarray(), gs.weights(data if truth is None else truth).sparse.toarray())
    assert "weights-not-geographic" not in codes(weights.warnings)


BUILDERS = {
    "graph": lambda data: Graph.build_contiguity(data, rook=False),
    "standardized graph": lambda data: Graph.build_contiguity(data, rook=False).transform("r"),
    "w": lambda data: libpysal.weights.Queen.from_dataframe(data, use_index=True),
    "ours": gs.weights,
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
@pytest.mark.parametrize("labels", [range(49), [f"t{i}" for i in range(49)], range(100, 149)], ids=str)
def test_by_id(columbus, build, labels):
    data = columbus.set_axis(labels)
    assert_aligned(shuffled(data), build(data))
    assert_aligned(data, build(shuffled(data)))
    assert_aligned(data.iloc[5:], build(data))


def test_positions_are_told_from_labels_by_the_geometry(columbus):
    data = shuffled(columbus)
    by_position = libpysal.weights.Queen.from_dataframe(data, use_index=False)
    assert_aligned(data, by_position)
    with raises("weights-order-ambiguous"):
        gs.weights(pd.DataFrame(data.drop(columns="geometry")), by_position)


def test_to_libpysal_keeps_ids_order_and_islands(columbus):
    data = shuffled(columbus.drop([1, 2])).rename(index="t{}".format)
    w = gs.weights(data)
    graph = w.to_libpysal()
    assert list(graph.unique_ids) == list(data.index)
    assert list(graph.isolates) == ["t0"]
    assert_allclose(graph.sparse.toarray(), w.sparse.toarray())
    assert_aligned(data.sort_index(), graph.to_W())


def test_labels_that_need_no_geometry(columbus):
    data = shuffled(columbus)
    table = pd.DataFrame(data.drop(columns="geometry"))
    for w in (gs.weights(columbus), BUILDERS["graph"](data)):
        assert_aligned(table, w, truth=data)


def test_our_weights_survive_a_new_index(columbus):
    w = gs.weights(columbus)
    assert_aligned(shuffled(columbus).iloc[:40].reset_index(drop=True), w)
    assert_aligned(shuffled(columbus).set_axis([0] * 49), w)


def test_renumbered_rows_are_not_matched_silently(georgia):
    data = georgia[["geometry"]]
    graph = BUILDERS["graph"](data)
    for w in (graph, graph.sparse):
        with warns("weights-not-geographic"):
            gs.weights(shuffled(data).reset_index(drop=True), w)
    with raises("weights-order-ambiguous"):
        gs.weights(data.drop(150).reset_index(drop=True), graph)
    assert_aligned(data.head(100), graph)


def test_gal_file_with_ids_from_one(columbus):
    path = libpysal.examples.get_path("columbus.gal")
    assert_aligned(columbus, path)
    assert_aligned(shuffled(columbus), path)
    assert_aligned(shuffled(columbus).iloc[:40].reset_index(drop=True), path)


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
def test_file_whose_header_names_the_id_column(lattice, tmp_path, suffix):
    data = lattice(4).assign(GEOID=[f"{i:05d}" for i in range(1001, 1017)])
    data.loc[15, "geometry"] = data.geometry.translate(9000)[15]
    links = {
        int(a): [int(b) for b in data["GEOID"][row > 0]]
        for a, row in zip(data["GEOID"], gs.weights(data).sparse.toarray(), strict=True)
    }
    if suffix == "gal":
        lines = [f"{a} {len(others)}\n{' '.join(map(str, others))}" for a, others in links.items()]
    else:
        lines = [f"{a} {b} 1" for a, others in links.items() for b in others]
    (tmp_path / f"w.{suffix}").write_text("\n".join(["0 16 map GEOID", *lines]) + "\n")
    table = pd.DataFrame(shuffled(data).drop(columns="geometry"))
    assert_aligned(table, tmp_path / f"w.{suffix}", truth=shuffled(data))


def test_gwt_of_distances_is_noticed(lattice, tmp_path):
    data = lattice(5)
    links = gs.weights(data, "inverse:2.5km", standardize=False).sparse.tocoo()
    lines = [
        f"{a + 1} {b + 1} {1 / value}" for a, b, value in zip(links.row, links.col, links.data, strict=True)
    ]
    (tmp_path / "w.gwt").write_text("\n".join(["0 25 map id", *lines]))
    with warns("gwt-distances"):
        read = gs.weights(data, tmp_path / "w.gwt")
    assert_allclose(read.sparse.toarray(), gs.weights(data, "distance:2.5km").sparse.toarray())
    with warns("gwt-values-as-weights"):
        gs.weights(pd.DataFrame(data[["y"]]), tmp_path / "w.gwt")


def test_the_symmetric_form_of_standardized_weights_is_recovered(georgia):
    w = gs.weights(georgia, "inverse:60km")
    again = gs.weights(georgia, w.sparse)
    assert again.symmetric
    assert_allclose(again.sparse.toarray(), w.sparse.toarray())


def test_bad_matrices(columbus):
    matrix = gs.weights(columbus).sparse
    for w, code in [
        (matrix[:40][:, :40], "weights-size"),
        (matrix[:40], "bad-weights"),
        (-matrix, "bad-weights"),
    ]:
        with raises(code):
            gs.weights(columbus, w)
    with warns("own-neighbours"):
        assert_aligned(columbus, (matrix.toarray() > 0) + np.eye(49))
    named = BUILDERS["graph"](shuffled(columbus).set_axis([f"t{i}" for i in range(49)]))
    with raises("weights-ids-unmatched"):
        gs.weights(columbus, named)


def test_further_columns_follow_the_rows(columbus):
    data = shuffled(columbus).assign(CRIME=lambda d: d["CRIME"].where(d["INC"] > 6))
    sample = build_sample("CRIME ~ INC", data, also=["CP", "log(HOVAL)"])
    part = sample.take(np.arange(sample.n) % 2 == 0)
    expected = data.dropna(subset="CRIME").iloc[::2]
    assert part.column("CP") is part.columns["CP"]
    assert part.column("CP").index.equals(expected.index)
    assert_allclose(part.column("log(HOVAL)"), np.log(expected["HOVAL"]))


def test_car_keeps_binary_weights_when_islands_are_dropped(columbus):
    data = columbus.drop([1, 2])
    dropped = gs.car("CRIME ~ INC", data, w="queen,islands=drop")
    assert_allclose(dropped.params, gs.car("CRIME ~ INC", data.drop(0)).params)
