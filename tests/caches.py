"""Ways to damage a cache, or to make it full or read-only."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import gnce


def flip_bit(path, bit):
    """In place, and with the file's size and mtime as they were."""
    before = path.stat()
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, bit // 8)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 1 << bit % 8]), bit // 8)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def run_with_mounts(folder, mounts, script):
    """As trial.py in the folder, beside `temporary`. The mounts are real, since root may write whatever a mode says."""
    if subprocess.run("unshare -rm true", shell=True, capture_output=True).returncode:
        pytest.skip("This system allows no mount namespaces.")
    (folder / "temporary").mkdir()
    (folder / "trial.py").write_text(f"import tempfile; tempfile.tempdir = 'temporary'\n{script}")
    command = ["unshare", "-rm", "sh", "-ec", f"{mounts}; {sys.executable} trial.py"]
    variables = os.environ | {"PYTHONPATH": str(Path(gnce.__file__).parents[1])}
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
