"""Tables as labs keep them: fractions, thousands, blanks, runs and mixed names."""

import pytest

from qiskit_gst import Dataset, GSTError, GSTWarning, from_pygsti, read_dataset, write_dataset
from qiskit_gst.core.standard_gates import infer_target
from qiskit_gst.io.counts.reading import read_datasets

COUNTS = {(): {"0": 1990, "1": 10}, ("sx",): {"0": 1012, "1": 988}}


@pytest.mark.parametrize(
    "content",
    [
        "circuit,0,1,shots\n{},0.995,0.005,2000\nsx,0.506,0.494,2000\n",
        "circuit;0 count;1 count;total\n{};0,995;0,005;2000\nsx;0,506;0,494;2000\n",
        "## Columns = 0 count, 1 count, count total\n{} 0.995 0.005 2000\nsx 0.506 0.494 2000\n",
        "circuit,1,shots\n{},0.005,2000\nsx,0.494,2000\n",
        "circuit,p1,shots\n{},0.005,2000\nsx,0.494,2000\n",
        'circuit,P(0),N shots\n{},0.995,"2,000"\nsx,0.506,"2,000"\n',
        "circuit,prob_0,prob_1,shots\n{},0.995,0.005,2000\nsx,0.506,0.494,2000\n",
        "circuit,0,1,shots\n{},99.5%,0.5%,2000\nsx,50.6 %,49.4 %,2000\n",
        "circuit,0 percent,1 (%),shots\n{},99.5,0.5,2000\nsx,50.6,49.4,2000\n",
        "circuit,P1 (%),shots\n{},0.5,2000\nsx,49.4,2000\n",
        "circuit,0,1,p1\n{},1990,10,0.005\nsx,1012,988,0.494\n",
        "circuit,outcome,probability,shots\n{},0,.995,2000\n{},1,.005,2000\n"
        "sx,0,.506,2000\nsx,1,.494,2000\n",
        "circuit,outcome,count,shots\n{},0,.995,2000\n{},1,.005,2000\n"
        "sx,0,.506,2000\nsx,1,.494,2000\n",
        "circuit,counts,shots\n{},\"{'0': 0.995, '1': 0.005}\",2000\n"
        "sx,\"{'0': 0.506, '1': 0.494}\",2000\n",
        '[{"circuit": "{}", "counts": {"0": 0.995, "1": 0.005}, "shots": 2000},'
        '{"circuit": "sx", "probabilities": {"0": 0.506, "1": 0.494}, "shots": 2000}]',
        '{"shots": 2000, "counts": {"{}": {"0": 0.995, "1": 0.005},'
        '"sx": {"0": 0.506, "1": 0.494}}}',
        '{"{}": {"0": 0.995, "1": 0.005, "shots": 2000},'
        '"sx": {"0": 0.506, "1": 0.494, "shots": 2000}}',
        'circuit,0,1,shots\n{},"1,990",10,2000\nsx,"1,012",988,2000\n',
        'circuit,0,1,shots\n{},"1,990",10,"2,000"\nsx,"1,012",988,"2,000"\n',
        "circuit,0,1,shots\n{},1.990,10,2000\nsx,1.012,988,2000\n",
        "circuit;0;1;shots\n{};1.990;10;2.000\nsx;1.012;988;2.000\n",
        'circuit,1,shots\n{},10,"2,000"\nsx,988,"2,000"\n',
    ],
)
def test_a_shots_column_settles_what_the_numbers_are(read, content):
    assert dict(read(content)) == COUNTS


def test_a_rounded_fraction_gives_the_count_that_it_came_from(read):
    dataset = read("circuit,p1,shots\n{},0.9668,1024\nsx,0.1234,1000\nx,0.5,101\n")
    assert dataset.counts.tolist() == [[34, 990], [876.6, 123.4], [50.5, 50.5]]


def test_certain_outcomes_beside_shots_are_fractions_too(read):
    assert read("circuit,0,1,shots\n{},1,0,50\nx,0,1,50\n").counts.tolist() == [[50, 0], [0, 50]]
    assert read("circuit,1,shots\n{},1,50\nrz,0,50\n").counts.tolist() == [[49, 1], [50, 0]]
    assert read("circuit,01,10,11,shots\n{},1,0,0,50\n").counts.sum(axis=0)[0] == 49


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ('circuit,0,1\nsx,"1,012",988\n', "decimal=", {"decimal": "."}, [1012, 988]),
        ("circuit;0;1\nsx;1.012;988\n", "--decimal", {"decimal": "comma"}, [1012, 988]),
        ('circuit,1,shots\nsx,"1,012",2000\n', "decimal=", {"decimal": "."}, [988, 1012]),
        (
            "circuit,0,1,shots\nsx,40,60,1000\n",
            "may be percentages.*columns=",
            {"columns": "0 percent, 1 percent, shots"},
            [400, 600],
        ),
        (
            "circuit,00,01,10,11\nGxpi:0 cz,1,2,3,4\n",
            "mix pyGSTi's style.*ambiguous.*bit_order='pygsti'.*--bit-order",
            {"bit_order": "pygsti"},
            [1, 3, 2, 4],
        ),
        ("circuit,01,10\nIz:0 x_0,2,3\n", "bit_order", {"bit_order": "qiskit"}, [0, 2, 3, 0]),
        ("circuit,01,10\nGxpi:0 X90,2,3\n", "bit_order", {"bit_order": "qiskit"}, [0, 2, 3, 0]),
        ("circuit,01,10\nGxpi:0 cz,2,3\n", "bit_order", {"reverse_qubits": True}, [0, 3, 2, 0]),
        ("circuit,counts\nGx:0,{'01': 2}\n", "ambiguous", {"bit_order": "qiskit"}, [0, 2, 0, 0]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    read, content, message, option, expected
):
    with pytest.raises(GSTError, match=message):
        read(content)
    assert read(content, **option).counts.tolist() == [expected]


def test_mixed_names_are_read_where_the_order_is_not_in_doubt(read):
    assert read("circuit,0,1\nGx sx,1,2\n").counts.tolist() == [[1, 2]]
    assert read("circuit,01,10\n[] sx_0,1,2\n").counts.tolist() == [[0, 1, 2, 0]]
    assert read("circuit,01 (pyGSTi order),10\nGx:0 cz,1,2\n").counts.tolist() == [[0, 2, 1, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("circuit,0,1,shots\n{},990,10,1000\nsx,0.5,0.5,1000\n", "line 3: .*fractions"),
        ("circuit,p0,p1\nsx,0.5,0.5\n", "need a 'count total'"),
        ("circuit,p1,shots\nsx,0.5,\n", "line 2: The total is blank"),
        ("circuit,p1,shots\nsx,50,1000\n", "line 2: .*above 1"),
        ("circuit,00,01,10,shots\nsx_0,400,,500,1000\n", "line 2: A count is blank"),
        ("circuit,0,1\n{},990,\nsx,500,\nx,500,\nrz,980,\n", "line 2: A count is blank"),
        ("circuit,0,1\n{},1000.0,0.0\nsx,500.0,\n", "line 3: A count is blank"),
        ("circuit,outcome,count\nsx,#DIV/0!,5\n", "line 2: Expected an outcome"),
        ("circuit,0,1\nsx,1,2\n#REF!,3,4\n", "line 3: Cannot read the circuit"),
        ("circuit,result\nsx,990\n", "line 2: .*a row is one shot"),
        ("circuit,outcome,weight\nsx,0,990\n", "No column names an outcome"),
        ("run,circuit,0,1\nдо,sx,1,2\nпо,sx,3,4\n".encode("cp1251"), "'run' may name.*UTF-8"),
        ("circuit,q0,count\nsx,0,500\nsx,1,500\n", "line 2: No column names an outcome"),
        ("circuit,counts\nsx,many\n", "line 2: Expected counts by outcome"),
        ("circuit,P0,P1,shots\n{},0.01,0.02,1000\n", "line 2: .*single qubits are not enough"),
        ("{'sx': {'0': 5}}", "json.dump"),
        ("circuit,counts\nsx,\"{'0': 1, '0': 2}\"\n", "line 2: .*twice"),
        ("sx,{'0': 1}\ncircuit,counts\nx,{'0': 1}\n", "line 1: .*above the header"),
    ],
)
def test_numbers_that_cannot_be_settled_are_refused(read, content, message):
    with pytest.raises(GSTError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "circuit,outcome,count\nsx,0.0,2\nsx,1E+00,1\n",
        "circuit,outcome,occurrences\nsx,０,２\nsx,1,１．０\n",
        "Circuits, results\ncircuit,0,1\nsx,2,1\n",
        "circuit,outcome\nsx,0\nsx,1\nsx,0\n",
        "circuit,0,1,shots\n-,%,[%],-\nsx,66.6666666667,33.3333333333,3\n",
        "circuit,0,1\n,counts,counts\nsx,2,1\n",
        "| circuit | 0 | 1 |\n|:---|--:|--:|\n| sx | 2 | 1 |\n",
        "run,circuit,outcome,count\nBefore,sx,0,2\nbefore,sx,1,1\n",
    ],
)
def test_cells_as_people_and_spreadsheets_spell_them(read, content):
    assert dict(read(content)) == {("sx",): {"0": 2, "1": 1}}


def test_bit_strings_make_a_header_whatever_the_circuits_are_called(read):
    assert read("Schaltung,00,01,10,11\nsx_0,1,2,3,4\n").counts.tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize(
    ("content", "title"),
    [
        ("circuit,0,,1\nsx,1,5,2\n", "column 3"),
        ("circuit,0,1,drive frequency\nsx,1,2,5.1\n", "drive frequency"),
    ],
)
def test_numbers_that_are_not_read_are_reported(read, content, title):
    with pytest.warns(GSTWarning, match=f"Ignored the numbers in the column '{title}'"):
        assert read(content).counts.tolist() == [[1, 2]]


def test_a_blank_that_cannot_be_checked_is_reported(read):
    with pytest.warns(GSTWarning, match="line 4: .*blank count is read as 0"):
        assert read("circuit,0,1\n{},90,10\nsx,30,20\nx,,70\n")[("x",)] == {"0": 0, "1": 70}


def two_runs(title, first, second):
    rows = [f"{first},{{}},9,1", f"{first},sx,5,5", f"{second},{{}},8,2", f"{second},sx,4,6"]
    return "\n".join([f"{title},circuit,0,1", *rows])


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("context", "before", "after"),
        ("run", "1", "2"),
        ("qubit", "0", "1"),
        ("fridge temperature", "0.01", "0.02"),
        ("wait time", "10", "20"),
        ("notes", "warm", "cold"),
        ("file", "a.h5", "b.h5"),
        ("", "a", "b"),
        ("", "0", "1"),
        ("neighbour", "", "driven"),
        ("neighbour", "driven", ""),
    ],
)
def test_a_column_under_which_circuits_recur_names_data_sets(read, title, first, second):
    content = two_runs(title, first, second)
    with pytest.raises(GSTError, match=f"several.*column.*'{first}', '{second}' with name="):
        read(content)
    assert read(content, name=first).counts.tolist() == [[9, 1], [5, 5]]
    assert read(content, name=second).counts.tolist() == [[8, 2], [4, 6]]
    assert read(content, name="all").counts.tolist() == [[17, 3], [9, 11]]


@pytest.mark.parametrize(
    "content",
    [
        two_runs("timestamp", "100", "200"),
        two_runs("Time (s)", "0", "60"),
        two_runs("date", "2024-01-15", "2024-01-16"),
        two_runs("when", "2024-01-15 10:00", "2024-01-15 11:00"),
        two_runs("pass", "1", "2"),
        two_runs("-", "a", "b"),
        ",circuit,0,1\n0,{},9,1\n1,sx,5,5\n2,sx,4,6\n3,{},8,2",
        "# saved\ncircuit,0,1\n{},9,1\nsx,5,5\n# saved again\ncircuit,0,1\n{},8,2\nsx,4,6",
        "id,circuit,0,1\n7,{},9,1\n9,sx,5,5\n7,{},8,2\n9,sx,4,6",
        "job,circuit,0,1\na,{},9,1\nb,sx,5,5\nc,{},8,2\nd,sx,4,6",
        "notes,circuit,0,1\n,{},17,3\n,sx,5,5\nagain,sx,4,6",
        "state,circuit,outcome,count\ndark,{},0,17\nlit,{},1,3\ndark,sx,0,9\nlit,sx,1,11",
    ],
)
def test_times_and_indices_name_no_data_sets(read, content):
    assert read(content).counts.tolist() == [[17, 3], [9, 11]]


def test_a_few_shared_circuits_are_added_with_a_warning(read):
    rows = [f"{job},{c},1,1" for job, g in ("ax", "by") for c in ("{}", g, f"{g}^2", f"{g}^3")]
    with pytest.warns(GSTWarning, match="column 'job', and their counts are added"):
        assert read("\n".join(["job,circuit,0,1", *rows]))[()] == {"0": 2, "1": 2}


@pytest.mark.parametrize(
    "content",
    [
        "run,run id,circuit,0,1\na,x,{},9,1\na,x,sx,5,5\nb,y,{},8,2\nb,y,sx,4,6",
        "run,circuit,0,1\na,{},9,1\n,sx,5,5\nb,{},8,2\n,sx,4,6",
        "run,circuit,outcome,count\na,{},0,9\na,{},1,1\nb,{},0,8\nb,{},1,2",
        "a\ncircuit,0,1\n{},9,1\nsx,5,5\n\nb,,\n,,\ncircuit,0,1\n{},8,2\nsx,4,6",
        "## Columns = 0 count, 1 count, run\n{} 9 1 a\n{} 8 2 b\n",
        '[{"run": "a", "circuit": "{}", "counts": {"0": 9, "1": 1}},'
        '{"metadata": {"run": "b"}, "circuit": "{}", "counts": {"0": 8, "1": 2}}]',
        '[{"run": "a", "circuit": "", "0": 9, "1": 1},{"run": "b", "circuit": "", "0": 8, "1": 2}]',
        '{"circuits": ["", ""], "run": ["a", "b"], "counts": [{"0": 9, "1": 1}, {"0": 8, "1": 2}]}',
    ],
)
def test_every_form_keeps_runs_apart(scratch, content):
    scratch.write_text(content)
    found = {name: dataset[()] for name, dataset in read_datasets(scratch).items()}
    assert found == {"a": {"0": 9, "1": 1}, "b": {"0": 8, "1": 2}}


def test_comments_above_joined_tables_can_name_their_qubits(read):
    content = "# qubit 0\ncircuit,0,1\nsx,5,5\n# qubit 1\ncircuit,0,1\nsx,4,6"
    with pytest.raises(GSTError, match=r"its headings\. Choose one of 'qubit 0', 'qubit 1'"):
        read(content)


def test_the_ground_state_of_three_levels_gets_the_rest(read):
    assert read("circuit,p1,p2,shots\nsx,0.5,0.01,100\n").counts.tolist() == [[49, 50, 1]]


def test_two_columns_name_data_sets_together(read, scratch):
    rows = [f"{q},{c},sx,{k},1" for k, (q, c) in enumerate(["0a", "0b", "1a", "1b"])]
    assert read("\n".join(["qubit,context,circuit,0,1", *rows]), name="1/a").counts[0, 0] == 2
    assert list(read_datasets(scratch)) == ["0/a", "0/b", "1/a", "1/b"]


def test_a_sole_data_set_takes_its_files_name(tmp_path):
    write_dataset(Dataset(COUNTS), tmp_path / "monday.csv.gz")
    assert read_datasets(tmp_path / "monday.csv.gz") == {"monday": Dataset(COUNTS)}


UNLISTED = "## Columns = 00 count, 01 count, 10 count, 11 count\n"
UNLISTED += "Gxpi:Q10Gi:Q2 0 0 9 0\nGi:Q10Gxpi:Q2 0 9 0 0\n"


def assert_predicted(dataset):
    target = infer_target(dataset)
    for sequence, counts in dataset.items():
        assert target.probabilities(sequence)[max(counts, key=counts.get)] == pytest.approx(1)


def test_unlisted_qubits_are_in_pygstis_order(read, scratch):
    with pytest.warns(GSTWarning, match=r"order is in doubt.*@\(Q10,Q2\) or @\(Q2,Q10\)"):
        dataset = read(UNLISTED)
    assert_predicted(dataset)
    theirs = pytest.importorskip("pygsti").io.read_dataset(str(scratch), verbosity=0)
    assert dataset.qubit_labels == next(iter(theirs)).line_labels == ("Q10", "Q2")
    with pytest.warns(GSTWarning, match="order is in doubt"):
        assert from_pygsti(theirs) == dataset


def test_numbered_or_listed_qubits_leave_no_doubt(read):
    assert_predicted(read(UNLISTED.replace("Q10", "2").replace("Q2", "10")))
    assert_predicted(read(UNLISTED.replace(" 0 0 9", "@(Q10,Q2) 0 0 9")))


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".json"])
def test_our_own_files_leave_no_doubt_about_the_qubits(tmp_path, suffix):
    dataset = Dataset({("Gxpi:Q10",): {"10": 9}, ("Gxpi:Q2",): {"01": 9}})
    write_dataset(dataset, tmp_path / f"a{suffix}")
    assert_predicted(again := read_dataset(tmp_path / f"a{suffix}"))
    assert again == dataset


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("fractions-and-shots.csv", [[990, 10], [500, 500]]),
        ("p1-and-shots.csv", [[990, 10], [500, 500]]),
        ("counts-in-one-cell.csv", [[990, 10], [500, 500]]),
        ("time-column.csv", [[990, 10], [500, 500]]),
        ("angle-in-name.txt", [[990, 10], [500, 500]]),
        ("thousands.csv", [[1990, 10], [1012, 988]]),
        ("workbook.xlsx", [[1990, 10], [1012, 988], [24, 1976]]),
        ("unseen-outcomes-blank.csv", [[990, 10, 0, 0], [500, 500, 0, 0], [480, 0, 520, 0]]),
        ("pandas-columns.json", [[990, 6, 4, 0], [500, 495, 3, 2], [480, 2, 515, 3]]),
        ("pandas-records.json", [[990, 6, 4, 0], [500, 495, 3, 2], [480, 2, 515, 3]]),
    ],
)
def test_labs_files_give_their_counts_and_need_no_target(reference_data, file, expected):
    dataset = read_dataset(reference_data / "lab-files" / file)
    assert dataset.counts.tolist() == expected
    assert tuple(infer_target(dataset).gates) == dataset.gate_names


def test_one_name_in_another_style_reverses_no_bits(reference_data):
    path = reference_data / "lab-files/one-qiskit-name.csv"
    with pytest.raises(GSTError, match=r"'Gxpi2:0'.*'cz'.*ambiguous"):
        read_dataset(path)
    assert read_dataset(path, bit_order="pygsti")[("Gxpi2:0",)]["01"] == 495


def test_three_contexts_on_ibms_device_stay_apart(reference_data):
    path = reference_data / "hardware/ibm-neighbour-cnot.csv"
    with pytest.raises(GSTError, match=r"column 'context'.*'before', 'during', 'after'"):
        read_dataset(path)
    datasets = read_datasets(path)
    assert [d.counts.sum(axis=1).tolist() for d in datasets.values()] == [[1024] * 40] * 3
    assert datasets["before"][()] == {"0": 1017, "1": 7}
