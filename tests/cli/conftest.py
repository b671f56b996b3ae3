import pytest
from typer.testing import CliRunner

from df2m_jax.cli import app, runtime
from tests.fixtures import samples


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in this process, where it reuses compiled programs, beside some files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "prepare", lambda *_, **__: None)
    samples.write_readings("meters.csv")
    samples.write_heat("heat.csv")

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke
