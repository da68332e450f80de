"""Damage to a graph's copy in the cache changes no answer, and the copy is made again."""

import random
import shutil

import numpy as np
import pytest

from gnce.cli import main
from gnce.errors import GnceError
from gnce.index.arrays import map_array
from gnce.index.opening import map_arrays
from gnce.index.orders import Index
from tests.caches import flip_bit, run_with_mounts
from tests.index.test_parts import packed
from tests.plain_graph import assert_same_arrays, plain_graph

GRAPH = plain_graph([(f"<urn:s{n % 7}>", f"<urn:p{n % 3}>", f"<urn:o{n}>") for n in range(200)])


@pytest.fixture
def folder(tmp_path, copies):
    """The graph's parts, with all of its arrays in the cache."""
    assert_same_arrays(parts := packed(GRAPH, tmp_path), GRAPH)
    return parts


@pytest.fixture
def no_trace(monkeypatch):
    """As where a disk fails by itself: no write that the file system knows of."""
    monkeypatch.setattr("gnce.storage.checksums._stamp", lambda status: [])


@pytest.fixture
def large_files(monkeypatch):
    monkeypatch.setattr("gnce.storage.checksums._BLOCK_BYTES", 256)
    monkeypatch.setattr("gnce.storage.checksums._MOST_BLOCKS_READ", 4)


def test_a_flipped_bit_changes_no_count(released_format2, copies, capsys):
    command = ["count", "--workdir", str(released_format2), "SELECT * { ?paper <http://example.org/author> ?who }"]
    main(command)
    count, [text] = capsys.readouterr().out, copies.glob("*/dictionary.text.npy")
    flip_bit(text, 8 * text.read_bytes().index(b"author>"))
    main(command)
    assert capsys.readouterr().out == count != "0\n"


def check_flips_are_mended(folder, copies):
    draw, files = random.Random(0), sorted(copies.glob("*/*.npy"))
    assert len(files) == 10
    for file in files:
        whole = file.read_bytes()
        for bit in (draw.randrange(8 * 128), draw.randrange(8 * 128, 8 * len(whole)), 8 * len(whole) - 1):
            flip_bit(file, bit)
            assert_same_arrays(folder, GRAPH)
            assert file.read_bytes() == whole


def test_a_flipped_bit_in_any_array_or_header_is_mended(folder, copies):
    check_flips_are_mended(folder, copies)


def test_so_is_one_that_leaves_no_trace_in_the_metadata(no_trace, folder, copies):
    check_flips_are_mended(folder, copies)


def test_a_large_file_that_was_written_to_is_read_whole(large_files, folder, copies):
    check_flips_are_mended(folder, copies)


def test_each_block_of_a_large_file_gets_its_turn(no_trace, large_files, folder, copies):
    [rows] = copies.glob("*/index.rows.npy")
    flip_bit(rows, 8 * rows.stat().st_size - 1)
    assert any(np.array_equal(map_arrays(Index, folder).rows, GRAPH.index.rows) for _ in range(300))


def test_damaged_checksums_do_no_harm(folder, copies):
    draw = random.Random(0)
    for _ in range(20):
        file = draw.choice(sorted(copies.glob("*/*.json")))
        flip_bit(file, draw.randrange(8 * file.stat().st_size))
        assert_same_arrays(folder, GRAPH)


def test_a_sound_copy_is_kept_though_its_files_were_moved(large_files, folder, copies):
    shutil.copytree(moved := copies.rename(copies.with_name("moved")), copies)
    for part in [*folder.glob("*.zst"), *moved.glob("*/*")]:
        part.unlink()
    assert_same_arrays(folder, GRAPH)


def test_a_damaged_header_of_format_1_is_named(tmp_path):
    np.save(path := tmp_path / "rows.npy", np.arange(3))
    path.write_bytes(path.read_bytes().replace(b"}", b" "))
    with pytest.raises(GnceError, match=r"rows\.npy is missing or damaged"):
        map_array(path)


def test_a_read_only_cache_is_used_and_a_damaged_copy_in_it_is_passed_over(folder, copies, tmp_path):
    script = """
from pathlib import Path
from gnce.index.opening import Degrees, Index, map_arrays
print([int(map_arrays(kind, Path("parts")).rows[-1]) for kind in (Index, Degrees)])
"""
    [rows] = copies.glob("*/index.rows.npy")
    flip_bit(rows, 8 * rows.stat().st_size - 8)
    result = run_with_mounts(tmp_path, "mount --bind -o ro cache cache", script)
    assert result.stdout == f"{[int(GRAPH.index.rows[-1]), int(GRAPH.degrees.rows[-1])]}\n", result.stderr
    assert [copy.name for copy in tmp_path.glob("temporary/*/graphs/*-*")] == [rows.parent.name]
