"""A wait for a lock names its holder, and state stays off network file systems."""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from bondwork._base import threads
from bondwork._base.disk import locks, mounts
from bondwork._base.errors import BondworkError
from bondwork._store import database as store
from bondwork._store.database import Schema, open_database, transaction
from tests.support.processes import until

SCHEMA = Schema((("CREATE TABLE notes (text TEXT)",),))


@pytest.fixture
def said(monkeypatch):
    said = []
    monkeypatch.setattr(locks, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(locks, "warn", said.append)
    monkeypatch.setattr(store, "warn", said.append)
    return said


@pytest.fixture
def database(tmp_path):
    with closing(open_database(tmp_path / "state.sqlite", SCHEMA)) as database:
        yield database


def notes(database):
    return [text for (text,) in database.execute("SELECT text FROM notes")]


def test_a_wait_for_a_file_names_the_holder_once(tmp_path, said):
    path = tmp_path / "lock"
    with locks.locked(path, "counts sheep"):
        waiter = threads.start("waiter", locks.locked, path, "counts goats")
        until(lambda: said)
    with waiter.result(60):
        assert locks.holder(path).endswith("which counts goats")
    (line,) = said
    assert line.startswith(f"waiting for process {os.getpid()} (")
    assert line.endswith("), which counts sheep")
    assert locks.holder(path) == f"another process, which holds {path}"


def test_a_transaction_locks_at_once_and_another_says_whom_it_waits_for(database, said):
    def write():
        with closing(open_database(database.path, SCHEMA)) as other, transaction(other):
            return notes(other)

    with transaction(database):
        waiter = threads.start("waiter", write)
        until(lambda: said)
        database.execute("INSERT INTO notes VALUES ('first')")
    assert waiter.result(60) == ["first"]
    who = f"process {os.getpid()}" if sys.platform == "linux" else "another process"
    assert said == [f"waiting for {who}, which writes to {database.path}"]


def test_a_nested_transaction_commits_nothing_and_undoes_only_itself(database):
    def write(text, fails=False):
        with transaction(database):
            database.execute("INSERT INTO notes VALUES (?)", (text,))
            if fails:
                raise KeyboardInterrupt

    with closing(sqlite3.connect(database.path)) as other:
        with transaction(database):
            write("kept")
            with pytest.raises(KeyboardInterrupt):
                write("undone", fails=True)
            assert (notes(database), notes(other)) == (["kept"], [])
        with pytest.raises(KeyboardInterrupt), transaction(database):
            write("undone with its caller")
            write("undone", fails=True)
        assert notes(other) == ["kept"] and not database.in_transaction


def test_the_lists_of_mounts_are_read():
    linux = (
        "/dev/sda1 / ext4 rw 0 0\n"
        "nas:/home /home nfs4 rw,vers=4.2 0 0\n"
        "//nas/a\\040b /mnt/a\\040b cifs rw 0 0\n"
        "me@nas: /mnt/ssh fuse.sshfs rw 0 0\n"
        "nfsd /proc/fs/nfsd nfsd rw 0 0\n"
    )
    assert {str(place): kind for place, kind in mounts.linux_mounts(linux).items()} == {
        **{"/": None, "/home": "nfs4", "/mnt/a b": "cifs"},
        **{"/mnt/ssh": "fuse.sshfs", "/proc/fs/nfsd": None},
    }
    macos = (
        "/dev/disk3s1s1 on / (apfs, sealed, local, read-only, journaled)\n"
        "//me@nas/a on /Volumes/a (old) (smbfs, nodev, nosuid, mounted by me)\n"
    )
    assert mounts.macos_mounts(macos) == {Path("/"): None, Path("/Volumes/a (old)"): "smbfs"}


def test_state_on_a_network_file_system_is_refused(tmp_path, monkeypatch):
    remote = tmp_path / "remote"
    (remote / "local").mkdir(parents=True)
    (tmp_path / "link").symlink_to(remote)
    for reader in ("linux_mounts", "macos_mounts"):
        monkeypatch.setattr(mounts, reader, lambda _: {remote: "nfs", remote / "local": None})

    with pytest.raises(BondworkError, match=r"link/key is on a network file system \(nfs\), where"):
        open_database(tmp_path / "link/key/state.sqlite", SCHEMA)
    assert not (remote / "key").exists()
    open_database(remote / "local/state.sqlite", SCHEMA).close()
