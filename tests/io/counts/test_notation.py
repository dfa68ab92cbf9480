import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_gst import GSTError
from qiskit_gst.io.counts.notation import parse_circuit


def split(text):
    s = parse_circuit(text).sequence()
    return " ".join(s.prep_fiducial), " ".join(s.germ), s.power, " ".join(s.meas_fiducial)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{}", ("", "", 1, "")),
        ("Gx({})Gy", ("Gx", "", 1, "Gy")),
        ("Gy(Gx)Gy", ("Gy", "Gx", 1, "Gy")),
        ("Gy(GxGi)^8GyGy", ("Gy", "Gx Gi", 8, "Gy Gy")),
        ("GyGx:0^4Gy", ("Gy", "Gx:0", 4, "Gy")),
        ("Gx^3(Gy)Gx^2", ("Gx Gx Gx", "Gy", 1, "Gx Gx")),
        ("(Gy)^2(Gx)^100Gy", ("Gy Gy", "Gx", 100, "Gy")),
        ("((Gx)^1000)^1000", ("", "Gx", 10**6, "")),
        ("(Gy(Gx)^100000000)", ("Gy", "Gx", 10**8, "")),
        ("Gx^100000000Gx^100000000", ("", "Gx", 2 * 10**8, "")),
        ("(Gx^2Gy)^5", ("", "Gx Gx Gy", 5, "")),
        ("Gy(Gx)^0", ("Gy", "", 1, "")),
        ("[Gx:0]([Gx:0Gy:1][])^2@(0,1)", ("Gx:0", "[Gx:0Gy:1] []", 2, "")),
        ("Gx:Q0Gcnot:Q0:Q1@(Q0,Q1)@2", ("", "Gx:Q0 Gcnot:Q0:Q1", 1, "")),
        ("Gzr;0.5:0*Gx:0!2.0|Gy:0", ("", "Gzr;0.5:0 Gx:0 Gy:0", 1, "")),
        ('sx (sx_0 "X 90")^4 rz', ("sx", "sx_0 X 90", 4, "rz")),
        ("('sx', 'rz')", ("", "sx rz", 1, "")),
        ("Gy" + "Gx" * 50 + "Gi", ("Gy", "Gx", 50, "Gi")),
    ],
)
def test_a_circuit_keeps_its_structure(text, expected):
    assert split(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(Gx", "not closed"),
        ("Gx)", "not expected"),
        ("^2", "not expected"),
        ("Gx^-1", "not expected"),
        ("Gx^2.5", "not expected"),
        ("[Gx", "not expected"),
        ("Gx@(0,0)", "distinct qubits"),
        ("__import__('os').system", "not expected"),
    ],
)
def test_a_bad_circuit_is_refused(text, cause):
    with pytest.raises(GSTError, match=cause):
        parse_circuit(text)


@pytest.mark.parametrize(
    "text",
    [
        "(" * 100_000 + "Gx" + ")" * 100_000,
        "Gx^" + "9" * 100_000,
        "((Gx)^1000000)^10000000",
        "(Gx)^100000000(Gy)^100000000",
        "((Gx)^100000000Gy)^2",
        "Gx" * 1_000_001,
        "G" * 10_000_001,
    ],
    ids=range(7),
)
def test_a_circuit_past_a_limit_is_refused_in_little_memory(text):
    tracemalloc.start()
    try:
        with pytest.raises(GSTError, match="limit"):
            parse_circuit(text)
        assert tracemalloc.get_traced_memory()[1] < 2 * len(text) + 100_000
    finally:
        tracemalloc.stop()


def joined(parts):
    return "".join(text for text, _ in parts), tuple(g for _, gates in parts for g in gates)


def raised(pair):
    (text, gates), power = pair
    return f"({text})^{power}", gates * power


GATES = st.sampled_from(["Gx", "Gy:0", "Gcnot:Q0:Q1", "[]", "[Gx:0Gy:1]"])
EXPRESSIONS = st.recursive(
    st.just(("{}", ()))
    | GATES.map(lambda g: (g, (g,)))
    | st.tuples(GATES, st.integers(0, 1100)).map(lambda p: (f"{p[0]}^{p[1]}", (p[0],) * p[1])),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=4).map(joined)
        | st.tuples(inner, st.integers(0, 3)).map(raised)
    ),
    max_leaves=8,
)


@given(EXPRESSIONS)
def test_nested_repeats_play_the_gates_that_they_spell(expression):
    text, gates = expression
    assert tuple(parse_circuit(text).sequence()) == gates
