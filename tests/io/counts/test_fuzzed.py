"""A short run of the fuzzer, and the inputs that longer ones found."""

import pytest

from tests.benchmarks.fuzz import PARSERS, fuzz


@pytest.mark.parametrize("parser", PARSERS)
def test_damaged_input_is_read_or_raises_gst_error(tmp_path, parser):
    tried, accepted, failures = fuzz(parser, tmp_path, inputs=150)
    assert 0 < accepted < tried
    assert not failures
