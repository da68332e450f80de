import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnce.errors import GnceError
from gnce.index.arrays import array_file
from gnce.index.opening import map_arrays
from gnce.index.orders import Index
from gnce.index.parts import PartWriter, pack_columns, unpack_columns
from gnce.index.repacking import repack
from gnce.index.sorting import sorting_order
from gnce.storage.catalog import CATALOG
from gnce.storage.local import Store
from tests.plain_graph import assert_same_arrays, plain_graph


@given(st.lists(st.integers(-(2**61), 2**61) | st.integers(-3, 300)), st.binary())
def test_columns_come_back_as_they_were_packed(numbers, text):
    columns = {"n": np.array(numbers, np.int64), "text": np.frombuffer(text, np.uint8), "m": np.eye(3, 2)}
    unpacked = unpack_columns(pack_columns(columns))
    assert unpacked.keys() == columns.keys()
    for name, column in columns.items():
        np.testing.assert_array_equal(unpacked[name], column, strict=True)


@given(st.lists(st.tuples(st.sampled_from([0, 1, 2**31 - 1]), st.integers(-(2**62), 2**62)), min_size=1))
def test_rows_sort_as_tuples_do(rows):
    assert [rows[place] for place in sorting_order(*np.array(rows).T)] == sorted(rows)


def packed(graph, folder):
    (folder / "flat").mkdir(parents=True)
    for arrays in (graph.dictionary, graph.statistics, graph.index, graph.degrees):
        for field, array in arrays._asdict().items():
            np.save(folder / "flat" / array_file(type(arrays), field), array)
    store = Store(folder)
    store.write(f"parts/{CATALOG}", repack(folder / "flat", PartWriter(store, "parts")).to_json())
    return folder / "parts"


def test_flat_arrays_are_the_same_once_packed_in_many_parts(graph, tmp_path, copies, monkeypatch):
    monkeypatch.setattr("gnce.index.repacking.ROWS_A_PART", 333)
    assert_same_arrays(packed(graph, tmp_path), graph)


def test_a_damaged_copy_is_made_again_and_a_damaged_part_is_named(graph, tmp_path, copies):
    folder = packed(graph, tmp_path)
    map_arrays(Index, folder)
    next(copies.glob("*/index.rows.npy")).write_bytes(b"cut")
    assert_same_arrays(folder, graph)
    for copy in copies.glob("triples-*"):
        shutil.rmtree(copy)
    part = folder / "triples.00001.zst"
    part.write_bytes(part.read_bytes()[:-1] + b"x")
    with pytest.raises(GnceError, match=r"triples\.00001\.zst is damaged"):
        map_arrays(Index, folder)
    assert not list(copies.glob("triples-*"))


def test_old_copies_go_but_stay_whole_for_whoever_has_them(tmp_path, copies, monkeypatch):
    monkeypatch.setattr("gnce.index.opening._MOST_KEPT", 1)
    graphs = [plain_graph([("<a>", "<p>", f"<{n}>") for n in range(size)]) for size in (1, 2, 3, 4)]
    opened = [map_arrays(Index, packed(graph, tmp_path / str(number))) for number, graph in enumerate(graphs)]
    assert len(list(copies.glob("triples-*"))) == 2
    assert [index.rows.tolist() for index in opened] == [graph.index.rows.tolist() for graph in graphs]
