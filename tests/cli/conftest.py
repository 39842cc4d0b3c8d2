import cirq_google
import pytest

from cirq_floquet_ring.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives what a command prints or, if it is to fail, what it prints as errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cirq_google, "Engine", None)

    def run(command, code=0, **options):
        returned = main(command.split() if isinstance(command, str) else command, **options)
        printed = capsys.readouterr()
        assert returned == code, printed.err
        run.notes = printed.err
        return printed.err if code else printed.out

    return run
