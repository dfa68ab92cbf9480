"""Workbooks, compressed files, archives and folders."""

import bz2
import gzip
import lzma
import struct
import tracemalloc
import zipfile
from datetime import datetime
from io import BytesIO

import pytest
from openpyxl import Workbook

from qiskit_gst import Dataset, GSTError, from_pygsti, read_dataset
from qiskit_gst.io.counts import archives, workbook
from qiskit_gst.io.counts.reading import read_datasets

TABLE = b"circuit,0,1\n{},9,1\nsx,5,5\n"
ROWS = [["circuit", 0, 1], ["{}", 9, 1], ["sx", 5, 5]]
OTHER = [["circuit", 0, 1], ["{}", 8, 2], ["sx", 4, 6]]
COUNTS = Dataset({(): {"0": 9, "1": 1}, ("sx",): {"0": 5, "1": 5}})
SHEET = "xl/worksheets/sheet1.xml"


def book(**sheets):
    made, content = Workbook(), BytesIO()
    made.remove(made.active)
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    made.save(content)
    return content.getvalue()


def zipped(members):
    content = BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in members.items():
            with archive.open(name, "w") as file:
                file.writelines([member] if isinstance(member, bytes) else member)
    return content.getvalue()


def members(content):
    with zipfile.ZipFile(BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edited(content, old, new):
    parts = members(content)
    assert old in parts[SHEET]
    return zipped(parts | {SHEET: parts[SHEET].replace(old, new)})


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Run 7, by the window"], [], *ROWS, [], ["Total", "=SUM(B4:B5)", "=SUM(C4:C5)"]],
        [[], *([None, None, *row] for row in ROWS)],
        [["Circuit", "P(1)", "Shots", "Notes"], ["{}", 0.1, 10, "a\nb\tc"], ["sx", "0.5", "10"]],
        [["circuit", "outcome", "count"], ["{}", 0, 9], ["{}", 1, 1], ["sx", 0, 5], ["sx", 1, 5]],
        [["## Columns = 0 count, 1 count"], ["{}  9  1"], ["sx  5  5"]],
        [["## Columns = 0 count, 1 count"], *ROWS[1:]],
        [[line] for line in TABLE.decode().splitlines()],
    ],
)
def test_a_sheet_may_have_all_that_a_table_may(read, rows):
    assert (
        read(book(Notes=[["Gate time", 24], ["Frequency", 5.1, 0.1]], Data=rows, Empty=[]))
        == COUNTS
    )


def test_a_workbooks_numbers_and_dates_keep_their_meaning(read):
    start = datetime(2024, 1, 15, 10)
    rows = [
        ["time", "circuit", 0, 1, 10],
        [start, "x_0", 1.024, 2, None],
        [start.replace(second=5), "x_1", 0, 1, 2.024],
    ]
    dataset = read(book(Data=rows), times=True)
    assert dataset.counts.tolist() == [[1.024, 2, 0, 0], [0, 1, 2.024, 0]]
    assert dataset.times.tolist() == [1705312800, 1705312805]


def test_an_empty_row_at_the_very_bottom_is_nothing(read):
    assert read(with_rows(b'<row r="1048576" ht="12.8"/>')) == COUNTS


def test_a_formula_gives_its_stored_value_and_never_a_zero(read):
    content = book(Data=[*ROWS[:2], ["sx", 5, "=10-B3"]])
    with pytest.raises(GSTError, match="sheet 'Data', row 3: The formula '=10-B3' has no value"):
        read(content)
    stored = members(content)[SHEET].partition(b"</f>")[2].partition(b"</c>")[0]
    assert read(edited(content, b"</f>" + stored, b"</f><v>5</v>")) == COUNTS


def test_sheets_are_data_sets(read, scratch):
    runs = [["run", *ROWS[0]], *(["a", *r] for r in ROWS[1:]), *(["b", *r] for r in OTHER[1:])]
    content = book(Monday=ROWS, Tuesday=runs)
    assert read(content, name="monday") == read(content, name="Tuesday/a") == COUNTS
    assert read(content, name="all")[()] == {"0": 26, "1": 4}
    assert list(read_datasets(scratch)) == ["Monday", "Tuesday/a", "Tuesday/b"]
    for name, offer in ((None, "'Monday', 'Tuesday'"), ("Tuesday", "'Tuesday/a', 'Tuesday/b'")):
        with pytest.raises(GSTError, match=f"{offer} with name="):
            read(content, name=name)
    assert read(book(Only=runs), name="a") == read(book(Only=ROWS), name="Only") == COUNTS
    with pytest.raises(GSTError, match="no data set 'Other'"):
        read(book(Only=ROWS), name="Other")


def test_a_sheet_of_other_numbers_is_no_data_set(read):
    assert (
        read(book(Data=ROWS, T1=[[None, "delay", "p"], *([k, k, 0.5] for k in range(5))])) == COUNTS
    )


def test_a_sheet_that_lacks_its_header_is_not_passed_over(read):
    content = book(Monday=ROWS, Tuesday=ROWS[1:])
    with pytest.raises(GSTError, match="several data sets"):
        read(content)
    assert read(content, name="Monday") == read(content, name="Tuesday", columns="0, 1") == COUNTS


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TABLE),
        gzip.compress(TABLE[:15]) + gzip.compress(TABLE[15:]),
        gzip.compress(TABLE.decode().encode("utf-16")),
        gzip.compress(book(Data=ROWS)),
        bz2.compress(TABLE),
        lzma.compress(TABLE),
        zipped({"run/counts.csv": TABLE, "run/README.txt": b"Hello", "__MACOSX/run/._a.csv": b"?"}),
        zipped(
            {
                "e/edesign/circuits.txt": b"{}",
                "e/data/dataset.txt": TABLE,
                "e/data/meta.json": b"{}",
            }
        ),
        zipped({"a.xlsx": book(Data=ROWS)}),
    ],
    ids=range(9),
)
def test_packed_files_are_unpacked(read, content):
    assert read(content) == COUNTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TABLE)[:-9], "damaged or cut short"),
        (lzma.compress(TABLE)[:-9], "damaged or cut short"),
        (lzma.compress(TABLE) * 2, "several xz streams"),
        (gzip.compress(gzip.compress(TABLE)), "compressed twice"),
        (zipped({"a.csv": zipped({"a.csv": TABLE})}), "archive within an archive"),
        (zipped({"a.npy": b"?"}), "no count file"),
        (zipped({"mimetype": b"", "content.xml": b""}), r"Save it as \.xlsx"),
        (zipped({"[Content_Types].xml": b"<a/>"}), "is no workbook"),
        (book(Data=ROWS)[:-30], "damaged"),
        (edited(book(Data=ROWS), b"</sheetData>", b""), "damaged"),
        (
            edited(book(Data=ROWS), b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'),
            "damaged",
        ),
        (book(Data=[]), "empty"),
        (b"\xd0\xcf\x11\xe0", r"Save it as \.xlsx"),
    ],
    ids=range(13),
)
def test_what_cannot_be_unpacked_is_refused(read, content, message):
    with pytest.raises(GSTError, match=f"counts.dat.*{message}"):
        read(content)


MEGABYTE = b" " * 10**6


def understated():
    """A workbook whose sheet is 30 MB, though the directory says that it is a few bytes."""
    content = bytearray(zipped(members(book(Data=ROWS)) | {SHEET: [MEGABYTE] * 30}))
    struct.pack_into("<I", content, content.rindex(SHEET.encode()) - 22, 100)
    return bytes(content)


def with_rows(rows):
    return edited(book(Data=ROWS), b"</sheetData>", rows + b"</sheetData>")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gzip.compress(MEGABYTE) * 2000, "size limit of 100 MB"),
        (lambda: gzip.compress(b"\n" * 10**6) * 90, "limit of 1,000,000 lines"),
        (lambda: zipped(members(book(Data=ROWS)) | {SHEET: [MEGABYTE] * 101}), "limit of 100 MB"),
        (understated, "damaged"),
        (lambda: with_rows(b"<row/>" * 1_000_001), "limit of 1,000,000 lines"),
        (lambda: with_rows(b"<row>" + b"<c/>" * 5_000_001 + b"</row>"), "size limit"),
        (lambda: with_rows(b'<row r="999999999"><c><v>1</v></c></row>'), "1,000,000 lines"),
    ],
    ids=range(7),
)
def test_a_small_file_that_unpacks_past_a_limit_is_refused_in_little_memory(read, build, message):
    content = build()
    assert len(content) < 2_500_000
    tracemalloc.start()
    try:
        with pytest.raises(GSTError, match=message):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "content",
    [
        bz2.compress(b" " * 60_000),
        lzma.compress(b" " * 60_000, preset=0),
        zipped({f"{k}.csv.gz": gzip.compress(TABLE + b" " * 20_000) for k in range(3)}),
    ],
    ids=["bzip2", "xz", "nested"],
)
def test_one_limit_holds_for_all_that_a_file_unpacks_to(read, monkeypatch, content):
    monkeypatch.setattr(archives, "MAX_BYTES", 50_000)
    with pytest.raises(GSTError, match="Unpacked, the file is past the size limit"):
        read(content, name="all")


@pytest.mark.parametrize(
    ("start", "cell", "count", "limit"),
    [
        (b"", b"0,", 2_000_001, "line 1: .*2,000,000 values"),
        (b"circuit,0,1\nsx,", b"10,", 5000, "line 2: .*4,096 columns"),
        (b"## Columns = 0 count, 1 count\nGx ", b"10 ", 5000, "line 2: .*4,096 columns"),
    ],
)
def test_an_endless_row_is_refused(read, start, cell, count, limit):
    with pytest.raises(GSTError, match=limit):
        read(gzip.compress(start + cell * count))


def test_blank_cells_count_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_CELLS", 50_000)
    with pytest.raises(GSTError, match="50,000 cells with the blank ones"):
        read(with_rows(b'<row r="9"><c r="XFD9"><v>1</v></c></row>'))


def test_shared_text_counts_each_time_that_a_cell_shows_it(read):
    text = b'<sst xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><si><t>%s</t></si></sst>'
    parts = members(with_rows(b'<row><c t="s"><v>0</v></c></row>' * 100))
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%s"/></Types>' % kind
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"</Types>", entry)
    parts["xl/sharedStrings.xml"] = text % (b"x" * 2_000_000)
    with pytest.raises(GSTError, match="size limit of 100 MB"):
        read(zipped(parts))


def test_a_folder_that_pygsti_wrote(tmp_path):
    pygsti = pytest.importorskip("pygsti")
    from pygsti.modelpacks import smq2Q_XY

    circuits = [pygsti.circuits.Circuit(text + "@(0,1)") for text in ("{}", "Gxpi2:0", "Gypi2:1")]
    design = pygsti.protocols.ExperimentDesign(circuits)
    pygsti.io.write_empty_protocol_data(tmp_path / "empty", design)
    with pytest.raises(GSTError, match=r"dataset\.txt: This is an unfilled template"):
        read_dataset(tmp_path / "empty")
    first, second = (
        pygsti.data.simulate_data(smq2Q_XY.target_model(), circuits, 100, seed=k) for k in (1, 2)
    )
    pygsti.protocols.ProtocolData(design, first).write(tmp_path / "one")
    assert (
        read_dataset(tmp_path / "one") == read_dataset(tmp_path / "one/data") == from_pygsti(first)
    )
    pygsti.protocols.ProtocolData(design, {"a": first, "b": second}).write(tmp_path / "two")
    assert read_datasets(tmp_path / "two") == {"a": from_pygsti(first), "b": from_pygsti(second)}
    design.write(tmp_path / "design")
    with pytest.raises(GSTError, match="no counts in data/"):
        read_dataset(tmp_path / "design")


def test_the_files_of_a_folder_are_data_sets(tmp_path):
    with pytest.raises(GSTError, match="no count file"):
        read_dataset(tmp_path)
    (tmp_path / "a.csv").write_bytes(TABLE)
    (tmp_path / "b.txt").write_text("Nothing")
    (tmp_path / "plot.png").write_text("?")
    assert read_dataset(tmp_path, name="a") == COUNTS
    with pytest.raises(GSTError, match=r"its files\. Choose one of 'a', 'b' with name="):
        read_dataset(tmp_path)
    with pytest.raises(GSTError, match=r"b\.txt: No row holds"):
        read_dataset(tmp_path, name="b")
