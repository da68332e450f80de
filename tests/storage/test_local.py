import fcntl
import threading

import pytest

from gnce.storage.file_locks import in_turn
from gnce.storage.local import written_atomically


def test_a_folder_replaces_the_target_only_once_it_is_whole(tmp_path):
    (target := tmp_path / "target").mkdir()
    (target / "old").touch()
    with written_atomically(target) as partial:
        partial.mkdir()
        (partial / "new").touch()
        assert list(target.iterdir()) == [target / "old"]
    assert sorted(tmp_path.rglob("*")) == [target, target / "new"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (target := tmp_path / "target").write_text("old")
    with pytest.raises(KeyboardInterrupt), written_atomically(target) as partial:
        partial.write_text("new")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "old")


def test_a_turn_waits_for_the_flock_of_an_earlier_release(tmp_path):
    entered = threading.Event()

    def take_a_turn():
        with in_turn(tmp_path / "lock"):
            entered.set()

    with (tmp_path / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        threading.Thread(target=take_a_turn, daemon=True).start()
        assert not entered.wait(0.5)
    assert entered.wait(30)
