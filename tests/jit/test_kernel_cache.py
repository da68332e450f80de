"""Each case has a cache of its own, and a kernel so small that it compiles at once."""

import pytest

from tests.caches import run_with_mounts

KERNEL = """
from gnce.jit.compiling import kernel
@kernel
def doubled(value):
    return 2 * value
"""
RUN = "print(doubled(21), doubled(0.25), 'compiled' if doubled.stats.cache_misses else 'loaded')"
COMPILED, LOADED = "42 0.5 compiled", "42 0.5 loaded"


def flip(content, position):
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


DAMAGES = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "zeros inside": lambda content: content[:64] + bytes(len(content) // 2) + content[64 + len(content) // 2 :],
    "flipped": lambda content: flip(content, len(content) // 3),
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GNCE_CACHE", str(tmp_path / "cache"))
    (tmp_path / "cache").mkdir()
    (tmp_path / "trial.py").write_text(KERNEL + RUN)
    return tmp_path / "cache"


def run_here(cache, capsys):
    """With a new dispatcher, which has nothing but the cache to go by."""
    script = cache.parent / "trial.py"
    exec(compile(script.read_text(), script, "exec"), {"__name__": "__main__"})
    return capsys.readouterr().out.strip()


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_file_is_replaced(cache, capsys, suffix, damage):
    assert run_here(cache, capsys) == COMPILED
    for file in cache.rglob(f"*.{suffix}"):
        file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert [run_here(cache, capsys), run_here(cache, capsys)] == [COMPILED, LOADED]


def test_the_code_of_another_signature_is_not_loaded(cache, capsys):
    """As when a run wrote a new index, and was killed before it wrote the code."""
    run_here(cache, capsys)
    old = {file: file.read_bytes() for file in cache.rglob("*.nbc")}
    next(cache.rglob("*.nbi")).unlink()
    (cache.parent / "trial.py").write_text(f"{KERNEL}doubled(0.25)\n{RUN}")
    run_here(cache, capsys)
    for file, content in old.items():
        file.write_bytes(content)
    assert run_here(cache, capsys) == COMPILED


def test_a_read_only_cache_is_used(cache, capsys):
    run_here(cache, capsys)
    result = run_with_mounts(cache.parent, "mount --bind -o ro cache cache", KERNEL + RUN)
    assert (result.stdout.strip(), result.stderr) == (LOADED, "")


@pytest.mark.parametrize("limit", ["size=4k", "nr_inodes=1"])
def test_a_full_disk_costs_only_time(cache, limit):
    mounts = f"for folder in cache temporary; do mount -t tmpfs -o {limit} none $folder; done"
    result = run_with_mounts(cache.parent, mounts, KERNEL + RUN)
    assert result.stdout.strip() == COMPILED, result.stderr
    assert result.stderr.count("GNCE_CACHE") == 1
