import pytest

import ncs_gym


@pytest.fixture
def read(tmp_path):
    def read_content(content, encoding="utf-8", **options):
        path = tmp_path / "trace.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return ncs_gym.read_trace(path, **options)

    return read_content
