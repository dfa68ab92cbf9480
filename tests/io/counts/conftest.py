import pytest

from qiskit_gst import read_dataset


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A file whose name says nothing about its format."""
    return tmp_path_factory.mktemp("reading") / "counts.dat"


@pytest.fixture(scope="session")
def read(scratch):
    def read(content, **options):
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(scratch, **options)

    return read
