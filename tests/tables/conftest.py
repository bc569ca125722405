import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its name."""

    def save(content, name="table.csv", encoding="utf-8"):
        file = tmp_path / name
        file.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return file

    return save
