import pytest

from abcg.io.tables import read_frame, read_table


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


@pytest.fixture
def table(saved):
    def table(content, **options):
        found = read_table(saved(content), **options)
        return {name: values.tolist() for name, values in found.items()}

    return table


@pytest.fixture
def frame(saved):
    return lambda content, **options: read_frame(saved(content), **options)
