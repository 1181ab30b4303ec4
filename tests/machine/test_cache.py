import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from bayesvar.machine import cache

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("BAYESVAR_CACHE")
    monkeypatch.delenv("JAX_ENABLE_COMPILATION_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "bayesvar/kernels"


@posix
def test_it_is_private_whatever_the_umask(folder, request):
    before = os.umask(0)
    request.addfinalizer(lambda: os.umask(before))
    cache.write("a", b"code")
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    assert (cache.read("a"), cache.read("b")) == (b"code", None)


@posix
def test_what_others_could_have_written_is_not_read(folder, monkeypatch):
    cache.write("a", b"code")
    for path, mode in [(folder, 0o700), (*folder.iterdir(), 0o600)]:
        path.chmod(mode | 0o020)
        assert cache.read("a") is None
        path.chmod(mode)
    assert cache.read("a") == b"code"
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert cache.read("a") is None


@pytest.mark.parametrize(
    "harm", [lambda b: b[:-1], lambda b: b[:40] + b"?" + b[41:], lambda b: b""]
)
def test_a_damaged_entry_is_not_read(folder, harm):
    cache.write("a", b"code" * 10)
    (entry,) = folder.iterdir()
    entry.write_bytes(harm(entry.read_bytes()))
    assert cache.read("a") is None


def test_the_longest_unused_go_first_and_other_files_never(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(max(folder.iterdir(), key=os.path.getmtime), (age, age))
    (folder / "notes.kernel").write_bytes(bytes(9000))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]
    assert (folder / "notes.kernel").exists()


def test_a_reader_among_writers_sees_whole_entries(folder):
    def write_and_read(byte):
        cache.write("a", bytes([byte]) * 300_000)
        return cache.read("a")

    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(write_and_read, range(40)))
    assert all(content == content[:1] * 300_000 for content in found)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("name", ["BAYESVAR_CACHE", "JAX_ENABLE_COMPILATION_CACHE"])
def test_it_can_be_switched_off(tmp_path, monkeypatch, name):
    monkeypatch.setenv(name, "OFF")
    cache.write("a", b"code")
    assert cache.read("a") is None
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("BAYESVAR_CACHE", str(tmp_path / "file"))
    cache.write("a", b"code")
    assert cache.read("a") is None
