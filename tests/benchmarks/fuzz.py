"""Feed each parser damaged input, and report whatever it raises that is not a GSTError.

    python -m tests.benchmarks.fuzz [PARSER ...] [--seconds 600] [--seed 0] [--keep FOLDER]

An input is a sample after a few random edits. One that gives a new kind of result joins the
samples, so the search works its way past the first checks.
"""

import argparse
import bz2
import gzip
import json
import lzma
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from io import BytesIO
from pathlib import Path

from qiskit_gst import Dataset, GSTError, GSTWarning, TimedDataset, read_dataset
from qiskit_gst.core.standard_gates import infer_target, standard_target
from qiskit_gst.io.counts.notation import parse_circuit
from qiskit_gst.io.counts.reading import read_datasets
from qiskit_gst.io.counts.workbook import workbook_bytes
from qiskit_gst.io.targets import read_target

SLOW_SECONDS = 2
WORDS = r"""Gx sx Iz Iz:0 measure rx(pi/2) Gzr;0.5:0 Gx:Q10 Gy:Q2 @(0,1) @(1,0) ^999 pi 1e999 nan --
    ² ٣ BAD null true 0x1 p0:1 1,024 1.024 99% 0.5 0 1 2 01 -1 1e-320 count counts circuit outcome
    shots total p1 frequency percent probability run dataset index time date times: outcomes:
    repetitions: Total 2024-01-15 10:00 13/01/24 +25:99 PM {'0':1} [] {} ['sx'] outcome_20 G__00
    Imid_a:0 \ud800 (ms) =A1 rho0 Mdefault"""
PIECES = [*" \t\n,;:#\"'()[]{}^@-.=/\\_<>", *WORDS.split(), "1 0", "## Columns =", "9" * 400]

TABLES = [
    "circuit,0,1\n{},100,0\nGx(Gy)^2,40,60\n",
    "Title\n\ncircuit;00;01;10;shots\nsx_0;1,5;;2;3,5\ncz;1.024;1;1;1026\nTotal;1;1;1;3\n",
    "run,time,circuit,p1,shots\na,10:00:01,sx,0.5,100\nb,10:00:02,sx,0.25,100\n",
    "date\ttime\tcircuit\toutcome\tcount\n15.1.24\t1:00 PM\tGx\t0\t1\n16.1.24\t2:00\tGx\t1\t\n",
    "timestamp,circuit,0,1\n2024-01-15T10:00:00+01:00,{},9,1\n2024-01-15T10:00:01Z,sx,5,5\n",
    ",circuit,counts,shots\n0,\"['sx', 'rz']\",\"{'0': 9, '1': np.int64(1)}\",10\n",
    ",{},sx_0\n00,990,500.0\n01,10,\n",
    ",,0\n{},0,990\nmeasure,1 0,10\n",
    ",,0,1\na,{},9,1\n,sx,5,5\nb,{},8,2\n,sx,4,6\n",
    "circuit,t (ms),0 %,1 %,shots\nrx(pi/2),5,40,60%,1000\n",
    "circuit,outcome,probability,shots\nGx:0,0,0.5,10\nGx:0,1,0.5,10\n",
    "circuit,a 0 count,a 1 count,b 1 frequency,b count total\nGx,1,2,0.5,10\n",
    "circuit,count 0 (Qiskit order),count 1,count 0 0,count 1 0\n{},1,2,,\nIz,,,3,4\n",
]
TEXTS = [
    "## Columns = 00 count, 01 count, 10 count, 11 count\nGx:0@(0,1) 1 2 3 4\n",
    "## Columns = plus count, count total, ti, tf\n{} 0 100 3 4\nGxGy#1 60 100 5 6\n",
    "## Columns = A 0 count, A p0:1 count, B 1 frequency, B count total\nGx 1 -- 0.5 10\n",
    "## Outcomes = 0, 1, p0:1\n## PhysicalQubits = 3\n{} 0:5 1:2\n(Iz:0) p0:1:7\n",
    "Gx\ntimes: 1 1 2\noutcomes: 0 1 1\nrepetitions: 3 4 5\n\nGy\ntimes: 3\noutcomes: 0\n",
    "## d = 0\n## b = 1\n{} ddbd\nGxGx bbdb\n",
    "Gx:Q10Gy:Q2 01:5\nGzr;0.5:Q2 10:5\n",
    "{} 5 100\nsx rz 50 100\n",
]
ROW = {"circuit": "sx", "0": 5, "1": None, "run": "a", "time": 1705312800000}
TIMED = TimedDataset([(("sx",), 1, {"0": 5}), (("measure",), 2, {"1 0": 5})])
JSONS = [
    {"{}": {"0": 100}, "sx (sx rz)^4": {"0x1": "60", "0x0": None}},
    [{"circuit": ["Gx"], "counts": {"0": 0.5, "1": 0.5}, "shots": 10, "run": 1, "time": "10:00"}],
    {"circuits": ["{}", "sx"], "counts": [{"0": 1}, {"1 0": 2}], "qubit_labels": ["Q1", 2]},
    {"a": {"sx": {"0": 1}}, "b": [["sx", {"0": 1}]]},
    [ROW, ROW | {"run": "b"}],
    {key: {"0": value} for key, value in ROW.items()},
    {key: [value] for key, value in ROW.items()},
    {"0": ROW},
    {"columns": list(ROW), "index": [0], "data": [list(ROW.values())]},
    {"columns": ["{}", "sx"], "index": ["0", "1"], "data": [[1, 2], [3, None]]},
    {"schema": {}, "data": [{"index": "sx", "0": 1, "1": 2}]},
    {"0": {"{}": 1, "sx": 2}, "1": {"{}": None, "sx": 3}},
    [{"metadata": {"gst_sequence": [[], ["sx"], 2, []], "gst_qubits": [0]}, "counts": {"0": 1}}],
    {"format_version": 2, "physical_qubits": [1], "data": [{"circuit": "sx", "counts": {"0": 1}}]},
    TIMED.__json_encode__(),
    Dataset(TIMED).__json_encode__(),
]
TARGETS = [
    {"gates": {"a": "sx", "b": [[1, 0], [0, "1j"]], "c": [[1, 0], [0, [0, 1]]]}},
    {"gates": {"a": "Gzr;0.5:Q3", "m": "Iz:Q7", "c": "rzz(pi/4)"}, "qubit_labels": ["Q3", "Q7"]},
    {"m": {"0": [[1, 0], [0, 0]], "1": [[0, 0], [0, 1]]}, "r": "reset"},
    standard_target(["measure"]).__json_encode__(),
]
CIRCUITS = [
    "Gy(GxGi)^8Gy^2",
    "[Gxpi2:0Gypi2:1]([]Gcnot:0:1)^4@(0,1)",
    'sx (sx_0 "X 90")^4 rz',
    "rx(pi/2)_0 rzz(-0.3) (u(1, 2pi/3, 3e-1)_1)^2",
    "Gzr;1.57:Q0Gu3;1;2;3:Q0Iz:Q0@(Q0)",
    "measure_2 reset_2 measure_reset_0",
    "rho0[Izr:0Gx:1]Mdefault",
]
OPTIONS = [
    *[{}] * 4,
    *[{"times": True}] * 4,
    {"name": "all", "times": True},
    {"name": "a"},
    {"columns": "1 count, shots"},
    {"columns": "time, outcome, count", "times": True},
    {"swap_outcomes": [0], "reverse_qubits": True},
    {"bit_order": "pygsti", "decimal": ","},
]


def edited(rng, content, others):
    """Insert, delete, repeat, splice or overwrite a few runs of bytes."""
    for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 6])):
        edges = [match.start() for match in re.finditer(rb"\b", content[:5000])] or [0]
        start = rng.choice(edges) if rng.random() < 0.7 else rng.randint(0, len(content))
        word = re.match(rb"\w*", content[start : start + 40])[0]
        end = start + rng.choice([0, 0, 1, len(word), len(word), rng.randint(0, 30)])
        other = rng.choice(others)
        cut = rng.randint(0, len(other))
        piece = rng.choice(
            [
                *[rng.choice(PIECES).encode()] * 5,
                b"",
                content[start:end] * rng.choice([2, 2, 3, 300]),
                other[cut : cut + rng.randint(1, 60)],
                rng.randbytes(1),
            ]
        )
        content = content[:start] + piece + content[end:]
    return content[:100_000]


def edited_value(rng, value):
    """Change one place in a JSON value, so that it stays valid JSON."""
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.15:
        junk = [None, True, -1, 0, 2, 0.5, 10**400, float("nan"), [], {}, [[]], [value], value]
        return rng.choice([*junk, {"0": value}, rng.choice(PIECES), rng.choice(JSONS)])
    items = list(value.items() if isinstance(value, dict) else enumerate(value))
    key, item = items.pop(place := rng.randrange(len(items)))
    changes = [[(key, edited_value(rng, item))]] * 4 + [[], [(rng.choice(PIECES), item)]]
    items[place:place] = rng.choice([*changes, [(key, item), (rng.choice(PIECES), item)]])
    return dict(items) if isinstance(value, dict) else [item for _, item in items]


def edited_json(rng, content, others):
    try:
        if rng.random() < 0.7:
            return json.dumps(edited_value(rng, json.loads(content))).encode()[:100_000]
    except (ValueError, RecursionError):
        pass
    return edited(rng, content, others)


def zipped(members):
    content = BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def edited_archive(rng, content, others):
    """Edit the packed bytes, or a member's name or content."""
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = rng.choice([k for k in members for _ in range(12 if "sheet1" in k else 1)])
    except Exception:
        members = {}
    if not members or rng.random() < 0.3:
        place = rng.randint(0, len(content))
        flipped = content[:place] + rng.randbytes(1) + content[place + 1 :]
        return rng.choice([flipped, flipped, edited(rng, content, others)])
    if rng.random() < 0.2:
        renamed = edited(rng, name.encode(), [b"edesign/data/a.txt"]).decode(errors="ignore")
        members[renamed.replace("\0", "")[:200] or "a"] = members.pop(name)
    else:
        members[name] = edited(rng, members[name], list(members.values()))
    return zipped(members)


def archives():
    table = TABLES[2].encode()
    sheet = workbook_bytes([["Title"], ["circuit", "t", 0, 1], ["sx", 0.5, 5, "=B1"], ["x", 1, 2]])
    plain = workbook_bytes([["circuit", "run", "0", "1"], ["sx", "a", 5, 1.5], ["sx", "b", 1, 2]])
    folder = {"e/edesign/meta.json": "{}", "e/data/dataset.txt": TEXTS[0], "e/p/data/a.txt": table}
    packed = [compress(table) for compress in (gzip.compress, bz2.compress, lzma.compress)]
    return [sheet, plain, zipped(folder), zipped({"a.csv.gz": packed[0], "b.xlsx": plain}), *packed]


def read_counts(path, options):
    if options or path.stat().st_size % 2:
        datasets = [read_dataset(path, **options)]
    else:
        datasets = list(read_datasets(path).values())
    for dataset in datasets:
        assert dataset.counts.min() >= 0 and dataset.counts.sum(axis=1).min() > 0
    return len(datasets), datasets[0].outcomes[:3]


def read_circuit(path, _):
    circuit = parse_circuit(path.read_text(errors="replace"))
    counts = {circuit.sequence(): {"0" * min(len(circuit.qubits or "0"), 2): 1}}
    return len(infer_target(Dataset(counts, qubit_labels=circuit.qubits)).gates)


def encoded(values):
    return [(v if isinstance(v, str) else json.dumps(v)).encode() for v in values]


PARSERS = {
    "table": (lambda: encoded(TABLES), edited, read_counts),
    "json": (lambda: encoded(JSONS), edited_json, read_counts),
    "archive": (archives, edited_archive, read_counts),
    "text": (lambda: encoded(TEXTS), edited, read_counts),
    "target": (lambda: encoded(TARGETS), edited_json, lambda path, _: read_target(path).dimension),
    "circuit": (lambda: encoded(CIRCUITS), edited, read_circuit),
}


def fuzz(parser, folder, *, seconds=float("inf"), inputs=float("inf"), seed=0):
    """Return how many inputs were tried and accepted, and an input for each kind of failure."""
    samples, edit, read = PARSERS[parser]
    rng, path, pool = random.Random(seed), Path(folder) / "input", samples()
    first, kinds, failures, tried, accepted = len(pool), set(), {}, 0, 0
    end = time.monotonic() + seconds
    while tried < inputs and time.monotonic() < end:
        content = edit(rng, rng.choice(pool if rng.random() < 0.5 else pool[:first]), pool)
        path.write_bytes(content)
        options, start, tried = rng.choice(OPTIONS), time.process_time(), tried + 1
        try:
            with warnings.catch_warnings(record=True, action="error") as caught:
                warnings.simplefilter("always", GSTWarning)
                kind = read(path, options), *(str(w.message)[-20:] for w in caught)
            accepted += 1
        except GSTError as error:
            kind = re.sub(r"""['"].*['"]|[0-9]+""", "", str(error))[-60:]
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
            failures.setdefault(kind, (content, options))
        if time.process_time() - start > SLOW_SECONDS:
            failures[f"Slow, on input {tried}"] = content, options
        elif kind not in kinds and len(pool) < 3000:
            kinds.add(kind)
            pool.append(content)
    return tried, accepted, failures


def main():
    arguments = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    arguments.add_argument("parsers", nargs="*", default=list(PARSERS))
    arguments.add_argument("--seconds", type=float, default=600, help="wall time for each parser")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--keep", type=Path, help="a folder for the inputs that fail")
    given, failed = arguments.parse_args(), False
    for parser in given.parsers:
        wall, processor = time.monotonic(), time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            tried, accepted, failures = fuzz(parser, folder, seconds=given.seconds, seed=given.seed)
        print(
            f"{parser}: {tried:,} inputs ({accepted:,} read) in {time.monotonic() - wall:.0f} s, "
            f"{time.process_time() - processor:.0f} s of processor time; {len(failures)} failures",
            flush=True,
        )
        for number, (kind, (content, options)) in enumerate(failures.items()):
            print(f"  {kind}, with {options}: {content!r:.400}", flush=True)
            if given.keep:
                (given.keep / f"{parser}-{number}").write_bytes(content)
        failed |= bool(failures)
    sys.exit(failed)


if __name__ == "__main__":
    main()
