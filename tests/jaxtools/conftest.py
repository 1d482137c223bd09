import collections

import pytest

from jfluid.jaxtools import executables, programs


@pytest.fixture
def restart(monkeypatch):
    """Forget the programs in memory, as a new process would."""
    return lambda: monkeypatch.setattr(programs, "_programs", collections.OrderedDict())


@pytest.fixture
def folder(tmp_path, monkeypatch, restart):
    """An empty cache, and no programs in memory."""
    monkeypatch.setenv("JFLUID_CACHE", str(tmp_path / "cache"))
    restart()
    return tmp_path / "cache"


@pytest.fixture
def builds(monkeypatch):
    """The tier of each program that is compiled."""
    tiers, build = [], executables.build

    def counted(lower, tier, name):
        tiers.append(tier)
        return build(lower, tier, name)

    monkeypatch.setattr(executables, "build", counted)
    return tiers
