import json
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_gst import Dataset, GSTError, GSTWarning, read_dataset
from qiskit_gst.core.standard_gates import infer_target
from qiskit_gst.io.counts.job_records import circuit_metadata

HEAD = "## Columns = 0 count, 1 count\n"
HEAD2 = "## Columns = 00 count, 01 count, 10 count, 11 count\n"
COUNTS = {(): {"0": 100, "1": 0}, ("Gx", "Gy", "Gy"): {"0": 40, "1": 60}}
TEXT = HEAD + "{} 100 0\nGx(Gy)^2 40 60\n"
TABLE = "circuit,0,1\n{},100,0\nGx(Gy)^2,40,60\n"
JSON = '{"{}": {"0": 100},\n"Gx(Gy)^2": {"1": 60, "0": 40}}\n'


@pytest.mark.parametrize(
    "content",
    [
        "## Columns = plus count, count total\n{} 0.0 100 3 4\nGxGyGy 60.0 100 5 6\n",
        "## Columns = minus count, count total, ti, tf\n{} 100 100 3 4\nGxGyGy 40 100 5 6\n",
        "## Columns = 1 frequency, count total\n{} 0 100\nGxGyGy 0.6 100\n",
        "Run 7, 2024\n\n##COLUMNS= 1 Count, 0 COUNT\n\nGxGyGy\t60\t40 # late\n{} -- 1e2",
        HEAD + "{} 100 0\nGxGyGy 10 20\n## Columns = 1 count, 0 count\nGxGy^2#1 40 30\n",
        HEAD + "{};100;0\nGxGyGy;40,0;60,0\n",
        HEAD + "{},100,0\nGxGyGy,40,60\n",
        "{} 100 0\n" + HEAD + "GxGyGy 40 60\n",
        "# pairs\n{} 0:100\nGxGyGy 1:60 0:40\n",
        "## a = 0\n## b = 1\n{} " + "a" * 100 + "\nGxGyGy " + "ababb" * 20,
        "## Outcomes = 0, 1\n{}\ntimes: 0\noutcomes: 0\nrepetitions: 100\n\nGxGyGy\n"
        "times: 1 1 2\noutcomes: 0 1 1\nrepetitions: 40 25 35\naux: {'a': 1}",
        "Ion trap, March\n\nCIRCUIT;1 Count;0 Count;;\n;;\n{};0;100,0;;\nGxGyGy;60;40;;\n",
        "notes\t1\tSequence\t0\n\t0\t{}\t100\nlate\t60\tGx Gy Gy\t40\n",
        ',circuit,count_0,count_1,notes\n0,{},100,,"a,\nb"\n1,"GxGyGy" ,40,60,\n,Total,140,60,\n',
        "circuit,plus count,shots\n{},0,100\nGxGyGy,60,100\n",
        "circuit,outcome,count\n{},0,100\nGxGyGy,1,60\nGxGyGy,0,30\nGxGyGy,0,10\n",
        "circuit,0,1\n{},100,0\n1,circuit,0\n60,GxGyGy,40\n",
        "# circuit 0 1\n{} 100 0\nGxGyGy  40  60\n",
        "```csv\nCircuits, by date, March\ncircuit,0.0,1.0\n{},100,0\nGxGyGy,40,60\n```\n",
        "##\tColumns\t=\t0\tcount,\t1\tcount\n{}\t100\t0\nGxGyGy\t40\t60\n",
        '{"{}": {"0": "100"}, "GxGyGy": {"0": "40", "1": "60"}}',
        "## N = 100\n## t = 12:30\n" + TEXT,
        "label,0 count,1 count\n{},100,0\nGxGyGy,40,60\n",
        '{"": {"0x0": 100}, "Gx Gy Gy": {"0x0": 40, "0x1": 10}, "Gx Gy Gy": {"0x1": 50}}',
        '[{"circuit": [], "counts": {"0": 100}},'
        '{"Sequence": ["Gx", "Gy", "Gy"], "counts": {"0": 40, "1": 60}, "shots": 100}]',
        '{"circuit": "{}", "counts": {"0": 100}}\n{"circuit": "GxGy^2", "counts": {"0":40,"1":60}}',
        '{"circuits": ["{}", "GxGyGy"], "counts": [{"0": 100}, {"0": 40, "1": 60}]}',
        json.dumps(Dataset(COUNTS).__json_encode__()),
        json.dumps(
            [
                {"metadata": circuit_metadata(sequence, (3,)), "counts": counts, "shots": 100}
                for sequence, counts in Dataset(COUNTS).items()
            ]
        ),
    ],
    ids=lambda content: content[:40],
)
def test_every_form_gives_the_same_counts(read, content):
    assert dict(read(content)) == COUNTS


@pytest.mark.parametrize("text", [TEXT, TABLE, JSON], ids=["text", "table", "json"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(read, text, encoding, end):
    assert dict(read(text.replace("\n", end).encode(encoding))) == COUNTS


def test_a_title_in_a_legacy_code_page_is_skipped(read):
    assert dict(read(("Größe µs\n" + TABLE).encode("cp1252"))) == COUNTS


@pytest.mark.parametrize(
    "columns", ["plus count, count total", "## Columns = 1 count, count total", ["1", "shots"]]
)
@pytest.mark.parametrize(
    "content",
    [
        "{} 0 100\nGxGyGy 60 100",
        "Gate set data\n{},0,100\nGxGyGy,60,100",
        HEAD + "{} 0 100\nGxGyGy 60 100",
        "circuit,bright,all\n{},0,100\nGxGyGy,60,100",
    ],
)
def test_columns_supply_or_replace_the_header(read, content, columns):
    assert dict(read(content, columns=columns)) == COUNTS


@pytest.mark.parametrize(
    "content",
    [
        "## Columns = A 0 count, A 1 count, B 0 frequency, B count total\nGx 1 2 0.1 30\n",
        "dataset,circuit,0,1\nA,Gx,1,2\nB,Gx,3,27\n",
        '{"A": {"Gx": {"0": 1, "1": 2}}, "B": {"Gx": {"0": 3, "1": 27}}}',
    ],
)
def test_one_of_several_data_sets_is_chosen_by_name(read, content):
    assert read(content, name="A")[("Gx",)] == {"0": 1, "1": 2}
    assert read(content, name="B")[("Gx",)] == {"0": 3, "1": 27}
    for name in (None, "C"):
        with pytest.raises(GSTError, match=r"'A', 'B' with name= or --name"):
            read(content, name=name)


@pytest.mark.parametrize(
    ("content", "outcome"),
    [
        (HEAD2 + "Gxpi:0@(0,1) 0 0 9 0", "01"),
        (HEAD2 + "Gxpi:0 0 0 9 0", "01"),
        (HEAD2 + "Gxpi:0@(1,0) 0 9 0 0", "10"),
        (HEAD2 + "Gxpi:0@(1,0) 0 4 0 0\nGxpi:0@(0, 1) 0 0 5 0", "01"),
        (HEAD2 + "Gxpi:Q7@(Q3,Q7) 0 9 0 0", "10"),
        (HEAD2 + "G_x_0 0 0 9 0", "01"),
        ("circuit,00,01,10,11\nGxpi:0@(0,1),0,0,9,0", "01"),
        ("circuit,0,1,10,11\nx_0,0,9,0,0", "01"),
        ("circuit,01 (Qiskit order),10 (Qiskit order)\nGxpi:0,9,0", "01"),
        ("circuit,01 count (pyGSTi order),10 count (pyGSTi order)\nx_0,0,9", "01"),
        ('{"Gxpi:0@(0,1)": {"01": 9}}', "01"),
        ('{"x_1": {"1 0": 9}}', "10"),
        ('{"x_1": {"0x2": 9}}', "10"),
    ],
)
def test_bits_arrive_in_qiskits_order(read, content, outcome):
    dataset = read(content)
    ((sequence, counts),) = dataset.items()
    assert counts[outcome] == 9
    assert infer_target(dataset).probabilities(sequence)[outcome] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 3, 2, 4]),
        ({"reverse_qubits": True}, [1, 2, 3, 4]),
        ({"swap_outcomes": True}, [4, 2, 3, 1]),
        ({"swap_outcomes": [0]}, [3, 1, 4, 2]),
        ({"swap_outcomes": [1], "reverse_qubits": True}, [3, 4, 1, 2]),
    ],
)
def test_labels_can_be_corrected(read, options, expected):
    assert read(HEAD2 + "Gx:0 1 2 3 4", **options).counts.tolist() == [expected]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("Gx;1.024;2,5", [1024, 2.5]),
        ("Gx;1,024;2,5", [1.024, 2.5]),
        ("Gx;1,024.0;2,048", [1024, 2048]),
        ("Gx;803,079;196,921", [803.079, 196.921]),
        ("Gx;1\u00a0024;1'024", [1024, 1024]),
    ],
)
def test_the_decimal_mark_comes_from_the_whole_file(read, rows, expected):
    assert read("circuit;0;1\n" + rows).counts.tolist() == [expected]


def test_a_layer_spelled_two_ways_is_one_gate(read):
    dataset = read(HEAD2 + "[Gy:1Gx:0] 1 0 0 0\n[Gx:0Gy:1] 2 0 0 0")
    assert dataset[("[Gx:0Gy:1]",)]["00"] == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{} 100 0\n", r"line 1: .*no header.*columns= or --columns"),
        ("sx,100,0\n", r"line 1: .*no header"),
        (HEAD + "{} 0 0\nGx 0 0\n", "unfilled template: from line 2"),
        ("circuit,0,1\n{},,\n", "unfilled template"),
        ("## Columns = plus count, count total\nGx 51 50\n", "line 2: .*above their total"),
        ("## Columns = 1 frequency, count total\nGx 5 50\n", "line 2: .*frequency 5 is above 1"),
        ("## Columns = plus count\nGx 5\n", "line 1: .*'count total'"),
        (HEAD + "\nGx NaN 1\n", "line 3: .*NaN"),
        (HEAD + "Gx 1 inf\n", "line 2: .*not finite"),
        (HEAD + "Gx 1 -2\n", "line 2: .*negative"),
        (HEAD + "Gx 1 1_0\n", "line 2: .*'1_0' is not a number"),
        (HEAD + "Gx 1 2 3\n", "line 2: .*3 value"),
        (HEAD + "Gx 1 2 3 4\n", "line 2: .*4 value"),
        (HEAD + "Gx 1\n", "line 2: .*1 value"),
        (HEAD + "(Gx 1 2\n", "line 2: "),
        (HEAD + "Gx:0@(0) 1 2\nGx:1@(1) 1 2\n", "line 3: .*line 2 is on '0'"),
        ("## Columns = 0 count, 0 count\nGx 1 2\n", "line 1: .*twice"),
        ("Gx\ntimes: 1 2\noutcomes: 0\n", "line 1: .*2 times, 1 outcomes"),
        ("## Outcomes = 0, 1\nGx\noutcomes: 0 2\n", "line 2: .*'2' is not among"),
        ("## 0 = 0\nGx 01\n", "line 2: Unknown outcome '1'"),
        ("circuit;0;1\nGx;1.024;976\n", "line 2: '1.024' could mean 1024"),
        ('circuit,0,1\nGx,"1,024",976\n', "line 2: '1,024' could mean 1024"),
        ("circuit,0,1\n{},100,0\nGx,40,\n", "line 3: A count is blank"),
        ("circuit,outcome,count\nGx,0,5\nGx,1,\n", "line 3: A count is blank"),
        ("circuit,0,1\nGröße,1,2\n".encode("cp1252"), "line 2: .*as UTF-8"),
        ("circuit,0,1\n,100,0\n", "line 2: The circuit is blank"),
        ('circuit,0,1\n"Gx,100,0\nGy,1,2\n', "line 2: .*quotes"),
        ("sx 1 2\n" + HEAD + "rz 1 2\n", "line 1: .*above the header"),
        (HEAD2 + "x_0@(0,1) 1 0 0 0\nx_0@(1,0) 1 0 0 0", "line 3: .*same qubits"),
        ("Gx,1,2\ncircuit,0,1\nGy,1,2\n", "line 1: .*above the header"),
        ("circuit,bright,dark\nGx,1,2\n", "line 1: No column names an outcome.*--columns"),
        ('{"Gx": {"0": NaN}}', r"entry 1 \(Gx\): .*NaN"),
        ('{"Gx": {"0": true}}', "not a number"),
        ('{"Gx":\n{"0": 1,}}', "line 2: .*not valid JSON"),
        ('[{"0": 1}]', "Expected a circuit with its counts"),
        ('[{"circuit": "Gx", "counts": {"0": 9}, "shots": 8}]', "more than their total"),
        ('{"format_version": 99, "data": []}', "newer qiskit-gst"),
        (json.dumps(Dataset(COUNTS).__json_encode__()).replace("60", "9" * 400), "damaged"),
        ("[" * 100_000, "nested too deeply"),
        (HEAD + "(Gx)^900000(Gy)^900001 1 1\n" * 20, "line 13: .*limit .* for a file"),
        ("Gx " + " ".join(f"{k}:1" for k in range(300)), "limits are 256 outcomes"),
        (HEAD + "\n" * 1_000_001, "limit of 1,000,000 lines"),
        (HEAD, "no circuits"),
        (" \n", "empty"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (b"\x80\x04K\x01.", "pickle"),
    ],
    ids=lambda value: str(value[:30]),
)
def test_a_refusal_gives_file_line_and_cause(read, content, message):
    with pytest.raises(GSTError, match=f"counts.dat.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + "Gx 1 1\nGxGfoo 1 1\n", "line 3: Unknown gate 'Gfoo'.*--target"),
        ("circuit,0,1,3\nGx,1,1,0\nGy,1,1,1\n", "line 3: The data have more outcomes"),
    ],
)
def test_a_missing_target_is_traced_to_its_line(read, content, message):
    with pytest.raises(GSTError, match=f"counts.dat, {message}"):
        infer_target(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + "Gx 1 2\nGy 0 0\nGi BAD BAD\n", "Skipped 2 of 3"),
        ("circuit,0,1,leaked\nGx,1,2,3\n", "call it 'leaked count'"),
        ("circuit,0,1,shots\nGx,1,2,4\n", "less than the total"),
        (HEAD + "Gx 0.4 0.6\n", "look like frequencies"),
    ],
)
def test_nothing_is_left_out_silently(read, content, message):
    with pytest.warns(GSTWarning, match=message):
        assert len(read(content)) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"colums": "0, 1"},
        {"columns": 5},
        {"name": "A"},
        {"swap_outcomes": 0},
        {"swap_outcomes": [1]},
        {"reverse_qubits": "no"},
    ],
)
def test_bad_options_are_refused(read, options):
    with pytest.raises(GSTError, match=next(iter(options))):
        read(TEXT, **options)


def test_bad_paths_are_refused(tmp_path):
    with open(tmp_path / "huge.txt", "wb") as file:
        file.truncate(100_000_001)
    causes = {tmp_path / "huge.txt": "limit of 100 MB", tmp_path / "no": "Cannot read", 3: "path"}
    for path, cause in causes.items():
        with pytest.raises(GSTError, match=cause):
            read_dataset(path)


PIECES = st.sampled_from(
    [
        *" \t\n,;:#\"'()[]{}^@-.=01\\",
        *["Gx", "sx", "@(0,1)", "@(1,0)", "1e999", "nan", "--", "²", "BAD", "null", "0x1", "count"],
        *["circuit", "times:", "outcomes:", "repetitions:", "## Columns =", "total", '"counts":'],
    ]
)
SAMPLES = [
    TEXT,
    TABLE,
    JSON,
    HEAD2 + "Gx:0@(0,1) 1 2 3 4\n",
    "Gx\ntimes: 1 2\noutcomes: 0 1\nrepetitions: 3 4\n",
    "circuit;outcome;count\nGx;0;1\n",
    "circuit,1 frequency,shots\nGx,0.5,10\n",
    '[{"circuit": ["Gx"], "counts": {"0": 1}}]',
    json.dumps(Dataset(COUNTS).__json_encode__()),
    "",
]
EDITS = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 6), PIECES), max_size=6)


@settings(max_examples=600)
@given(st.sampled_from(SAMPLES) | st.text(max_size=30), EDITS)
def test_any_text_parses_or_raises_gst_error(read, text, edits):
    for place, length, piece in edits:
        start = place % (len(text) + 1)
        text = text[:start] + piece + text[start + length :]
    try:
        with warnings.catch_warnings(action="ignore", category=GSTWarning):
            dataset = read(text)
    except GSTError as error:
        assert "counts.dat" in str(error)
    else:
        assert dataset.counts.min() >= 0 and dataset.counts.sum(axis=1).min() > 0
