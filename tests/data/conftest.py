import pytest

import bayesvar as bv


@pytest.fixture
def read(tmp_path):
    def written(content, **options):
        path = tmp_path / "file.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bv.read_table(path, **options)

    return written
