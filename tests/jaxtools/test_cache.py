"""The cache of compiled code. `replay` is the question that is quickest to compile."""

import errno
import os
import shutil
import subprocess
import sys

import jax
import pytest

import jfluid as jf
from jfluid.jaxtools import fingerprint
from jfluid.support import cache
from tests.oracles import ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX's modes and signals.")
EXPECTED = [2.0, 1.0, 0.0, 2.5, 2.5]


def ask():
    assert jf.replay([3, 0, 0, 4, 1], 1.0, 2.5).tolist() == EXPECTED


def process(before="", cwd=ROOT):
    """Another process that asks the same. It prints how many programs it compiled."""
    code = f"""
import os, jfluid as jf
from jfluid.jaxtools import executables
built, build = [], executables.build
executables.build = lambda *a: (built.append(a), build(*a))[1]
{before}
assert jf.replay([3, 0, 0, 4, 1], 1.0, 2.5).tolist() == {EXPECTED}
print(len(built))
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": cwd}
    return subprocess.Popen([sys.executable, "-c", code], **options)


def compiled_by(process):
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    return int(out)


def test_processes_share_the_cache_and_compile_nothing_twice(folder):
    assert all(compiled_by(racer) <= 1 for racer in [process(), process()])
    assert compiled_by(process()) == 0
    assert len(os.listdir(folder)) == 1


@pytest.mark.slow
def test_stored_code_that_calls_lapack_runs_in_a_new_process(folder):
    many = "jf.superpose(jf.OnOff(20, 0.4, 1.0), jf.OnOff(20, 0.1, 0.5, 3.0))"
    question = f"assert 0 < jf.stationary(jf.FluidQueue({many}, 25.0)).sf(1.0) < 1"
    assert compiled_by(process(question)) > compiled_by(process(question))


@posix
def test_a_killed_process_leaves_nothing_that_loads(folder, builds):
    killed = process("os.replace = lambda *_: os.kill(os.getpid(), 9)")
    killed.communicate()
    assert killed.returncode == -9
    (unfinished,) = folder.iterdir()
    os.utime(unfinished, (0, 0))
    ask()
    assert len(builds) == 1
    assert not unfinished.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:2000] + bytes([data[2000] ^ 1]) + data[2001:],
    ],
)
def test_a_damaged_entry_heals(folder, builds, restart, damage):
    ask()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        restart()
        ask()
    assert len(builds) == 2


def test_an_entry_that_is_whole_but_does_not_load_heals(folder, builds, restart):
    ask()
    (entry,) = folder.iterdir()
    cache.write(entry.stem, b"no program")
    for _ in range(2):
        restart()
        ask()
    assert len(builds) == 2


@posix
def test_a_full_disk_only_makes_it_slower(folder):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    jax_cache_off = "import jax; jax.config.update('jax_enable_compilation_cache', False)"
    assert compiled_by(process(f"{limit}; {jax_cache_off}")) == 1
    assert os.listdir(folder) == []


def test_a_read_only_cache_is_still_read(folder, builds, restart, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    ask()
    for name in "tempfile.mkstemp", "os.utime":
        monkeypatch.setattr(name, refuse)
    restart()
    ask()
    assert jf.replay([2, 0], 1.0).tolist() == [1.0, 0.0]
    assert len(builds) == 2 and len(os.listdir(folder)) == 1


def test_a_folder_that_cannot_be_made_is_no_error(folder, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JFLUID_CACHE", str(tmp_path / "file" / "cache"))
    ask()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0.0.1"),
        lambda patch: patch.setattr("jaxlib.__version__", "0.0.1"),
        lambda patch: patch.setattr(fingerprint, "processor", lambda: ("another CPU",)),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_an_entry_from_elsewhere_is_never_used(folder, builds, restart, monkeypatch, change):
    ask()
    change(monkeypatch)
    restart()
    ask()
    assert len(builds) == 2


def test_nor_is_one_from_other_settings_of_jax(folder, builds, restart):
    ask()
    restart()
    with jax.default_matmul_precision("bfloat16"):
        ask()
    assert len(builds) == 2


@pytest.mark.slow
def test_nor_is_one_from_other_source_code(folder, tmp_path):
    shutil.copytree(ROOT / "jfluid", tmp_path / "copy" / "jfluid")
    assert compiled_by(process(cwd=tmp_path / "copy")) == 1
    with open(tmp_path / "copy" / "jfluid" / "numerics" / "mmatrix.py", "a") as file:
        file.write("# edited\n")
    assert compiled_by(process(cwd=tmp_path / "copy")) == 1


def test_nothing_is_stored_once_the_source_has_changed_under_a_process(folder, monkeypatch):
    monkeypatch.setattr(fingerprint, "source", lambda: "edited")
    ask()
    assert os.listdir(folder) == []


def test_a_users_function_gives_a_program_no_name():
    assert fingerprint.name_of((ask,)) is None
    assert fingerprint.name_of((jf.Recurrence(10),)) != fingerprint.name_of((jf.Recurrence(11),))


@pytest.mark.slow
def test_code_that_jax_has_cached_too_is_stored_whole(folder, restart):
    """What JAX loads from its own cache, which the tests have on, cannot be serialised again."""
    for _ in range(2):
        shutil.rmtree(folder, ignore_errors=True)
        assert compiled_by(process()) == 1
    assert compiled_by(process()) == 0


@posix
def test_the_cache_is_private(folder, builds, restart):
    ask()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    restart()
    ask()
    folder.chmod(0o777)
    restart()
    with pytest.warns(UserWarning, match="others can write"):
        ask()
    assert len(builds) == 3


def test_the_cap_drops_the_least_recently_used_entries_and_no_other_file(folder, monkeypatch):
    for age in range(3):
        cache.write(f"entry{age}", bytes(68))
        os.utime(next(folder.glob(f"entry{age}.*")), (100 - age, 100 - age))
    (folder / "notes.txt").write_bytes(bytes(1000))
    monkeypatch.setattr(cache, "MAX_BYTES", 300)
    assert cache.read("entry2") == bytes(68)
    cache.write("new", bytes(68))
    assert sorted(path.stem for path in folder.iterdir()) == ["entry0", "entry2", "new", "notes"]


def test_where_the_cache_is(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JFLUID_CACHE")
    assert cache.folder() == tmp_path.resolve() / "jfluid"
    monkeypatch.setenv("JFLUID_CACHE", "off")
    ask()
    assert cache.folder() is None and os.listdir(tmp_path / "jfluid") == []


def test_no_setting_of_jax_changes(folder):
    before = dict(jax.config.values)
    ask()
    assert jax.config.values == before


def test_a_sweep_is_stored_by_its_text(folder, builds, restart):
    def values(factor):
        restart()
        return jf.sweep(lambda a: factor * a, {"a": [1.0, 2.0]}, progress=False).values.tolist()

    assert [values(2), values(3), values(2)] == [[2, 4], [3, 6], [2, 4]]
    assert len(builds) == 2
