import pytest

import jaxgame as jg


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jg.read_series(path, **options)

    return run
