import subprocess
import sys

import numpy as np
import pytest

from gnce.bgp.canonical import canonical_form
from gnce.index.hashing import mix
from gnce.index.searching import bisect
from gnce.jit.cache import fingerprint

SOURCE = '''
from typing import NamedTuple
from gnce.jit.compiling import inline, kernel
STEP = 1
class Pair(NamedTuple):
    left: int
    right: int
@inline
def inner(value: int) -> int:
    return value + STEP
@kernel
def outer(pair: Pair) -> int:
    """Adds."""
    return inner(pair.left)  # A comment.
'''


def fingerprint_of(source):
    module = {"__name__": "gnce.trial"}
    exec(source, module)
    return fingerprint(module["outer"].py_func)


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("STEP = 1", "STEP = 2", True),
        ("value + STEP", "value - STEP", True),
        ("left: int\n    right", "right: int\n    left", True),
        ("@inline", "@kernel", True),
        ("Adds.", "Adds a step.", False),
        ("# A comment.", "\n\n", False),
    ],
)
def test_a_kernel_is_compiled_anew_only_if_what_it_uses_changes(old, new, matters):
    assert (fingerprint_of(SOURCE) != fingerprint_of(SOURCE.replace(old, new))) == matters


def test_another_process_has_the_same_fingerprint():
    code = "from gnce.bgp.canonical import *; from gnce.jit.cache import *\n"
    printed = subprocess.check_output([sys.executable, "-c", code + "print(fingerprint(canonical_form.py_func))"])
    assert printed.decode().strip() == fingerprint(canonical_form.py_func)


def test_python_may_call_an_inner_kernel():
    assert bisect(np.arange(0, 200, 2), 0, 100, 51) == 26
    assert 0 <= mix(1, 2) != mix(2, 1)
    with pytest.raises(Exception, match="nopython"):
        bisect("text", 0, 1, 2)
