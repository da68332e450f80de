import tempfile
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from gnce.ingest.lines import ByteRange, read_lines


@given(st.text("ab\r\n", max_size=40).map(str.encode), st.lists(st.integers(0, 40), max_size=5), st.integers(1, 9))
def test_byte_ranges_have_each_line_once_wherever_they_are_cut(content, cuts, block):
    with tempfile.TemporaryDirectory() as folder, patch("gnce.ingest.lines._BLOCK_BYTES", block):
        path = Path(folder, "lines")
        path.write_bytes(content)
        for byte_ranges in (
            [ByteRange(str(path))],
            [ByteRange(str(path), *ends) for ends in pairwise([0, *sorted(cuts), 40])],
        ):
            lines = [
                line
                for byte_range in byte_ranges
                for batch in read_lines(byte_range, "lines")
                for line in batch.to_pylist()
            ]
            assert lines == content.splitlines()
