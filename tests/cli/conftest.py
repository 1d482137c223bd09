import pytest

from jfluid.cli import main


@pytest.fixture
def jfluid(capsys):
    """Run a command, and return its exit status, output and messages."""

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
