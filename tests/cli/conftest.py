import json
import types
from pathlib import Path

import pytest

from jaxgame.cli._main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, after writing `spec.toml` if one is given."""
    monkeypatch.chdir(tmp_path)

    def run(line, spec=None, status=0):
        if spec is not None:
            Path("spec.toml").write_text(spec, encoding="utf-8")
        code = main(line.split())
        out, err = capsys.readouterr()
        assert code == status, err
        assert "Traceback" not in err
        data = json.loads(out) if "--json" in line and out else None
        return types.SimpleNamespace(out=out, err=err, data=data)

    return run
