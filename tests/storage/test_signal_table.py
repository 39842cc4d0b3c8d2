import re

import numpy as np
import pytest

from cirq_floquet_ring import _checks
from cirq_floquet_ring.storage.signal_table import read_signal_table

CLEAN = "depth,X,Y,shots\n0,0.9,0.01,100000\n1,0.25,-0.5,100000\n2,-0.125,1e-2,2000\n"
ROWS = CLEAN.split("\n", 1)[1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_signal_table(path, columns)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Meßreihe bei 20 µs\n" + CLEAN).encode("cp1252"),
        ("測定\n" + CLEAN).encode("shift_jis"),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", " ", "   ", " , ", "|")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",,\n", "\n,,,\n")),
        GERMAN,
        GERMAN.replace(";", " "),
        "sep=;\n" + GERMAN.replace("100000", "100.000"),
        re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
        CLEAN.replace("100000", '"100,000"')
        .replace("2000", "2e3")
        .replace("-0", "\N{MINUS SIGN}0"),
        "Cycle,<X>,<Y>,Repetitions\n" + ROWS,
        "d,⟨X⟩,⟨Y⟩,N_shots\n" + ROWS,
        "Depth (cycles) X Y shots\n" + ROWS.replace(",", " "),
        "depth,Re,Im,shots\ncycles,a.u.,a.u.,\n" + ROWS,
        "# depth X Y shots\n" + ROWS,
        "depth,sigma_x,sigma_y,shots\n" + ROWS,
        "depth,X,Y,shots,sigma_x,Y (fit)\n" + ROWS.replace("\n", ",0.1,0.2\n"),
        "depth, Y, X, measured on Monday\n" + CLEAN,
        "depth  X  Y  shots\n0  0.9  0.01  100000\n1  0.25 -0.5  100000\n2 -0.125  0.01  2000",
        "# X and Y against depth\n# 2026-12-20 12:00\n" + CLEAN + "# the end\n",
        "X and Y against depth\nrun 7, 18 qubits, 3 K\n\n" + CLEAN,
        CLEAN.replace("\n1,", "\ndepth,X,Y,shots\n1,"),
        ",Y,shots,note,x,DEPTH\n7,0.01,1e5,a b,0.9,0\n8,-0.5,1e5,,0.25,1.0\n9,.01,2000,c,-0.125,2",
    ],
)
def test_files_as_labs_save_them(read, content):
    table = read(content)
    assert table.depths.tolist() == [0, 1, 2]
    assert table.signal.tolist() == [0.9 + 0.01j, 0.25 - 0.5j, -0.125 + 0.01j]
    assert table.shots.tolist() == [100_000, 100_000, 2000]


def test_columns_can_be_named_from_outside(read):
    for content in (ROWS, "a,b,c,d\n" + ROWS):
        table = read(content, ["depth", "y", "x", "skip"])
        np.testing.assert_array_equal(table.signal.imag, [0.9, 0.25, -0.125])
        assert table.shots is None
    assert read("run 7\n0,.9,.1,12:00 Monday", ["depth", "x", "y", "skip"]).signal == 0.9 + 0.1j
    with pytest.raises(ValueError, match="row 1, column 2"):
        read("0,nan,0.1\n1,0.5,0.2", ["depth", "x", "y"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", "oops"), r"row 3, column 2 \(X\): 'oops' is not a number"),
        (CLEAN.replace("0.9", "nan"), "row 2, column 2.*not a number"),
        (CLEAN.replace("0.25", "1_0"), "row 3, column 2.*not a number"),
        (CLEAN.replace("-0.5", ""), "row 3, column 3.*missing"),
        (CLEAN.replace(",", " ").replace("-0.5", ""), "row 3, column 4.*missing"),
        (CLEAN.replace("\n1,", "\n1.5,"), "row 3, column 1.*whole number"),
        (CLEAN.replace("\n1,", "\n1e9,"), "row 3, column 1.*limit"),
        (CLEAN.replace("2000", "0"), "row 4, column 4.*whole number"),
        (CLEAN.replace("0.25", "25"), "row 3, column 2.*means of"),
        (CLEAN.replace(".", ","), "row 2, column 5.*Decimal commas"),
        (GERMAN.replace("0,25", "0.25"), "row 3, column 2.*ambiguous"),
        (CLEAN.replace("shots", "<x>"), "row 1 is ambiguous: column 2.*column 4"),
        (CLEAN.replace("Y", "Z"), "row 1 has no column for y"),
        (ROWS, "--columns"),
        ("# X Y vs depth\n" + ROWS, "--columns"),
        ("depth,I,sigma_x,sigma_y\n" + ROWS, "no column for x or y"),
        ("depth\tX\t\tY\t\terr\n" + ROWS.replace(",", "\t"), "row 2, column 5.*missing"),
        ("depth,X,Y,err\n0,0.9,0.1,0.003\n1,0.2,0.003", "row 3, column 4.*missing"),
        ("X,Y,depth\n0.9,0.1,0\n#DIV/0!,0.2,1", "row 3, column 1.*not a number"),
        ("depth,X,Y,Xerr,Yerr\n0,0,9,0,1", "row 2, column 2.*Decimal commas"),
        ("depth,X,Y\n", "no rows"),
        ("", "no data"),
        (b"PK\x03\x04\x14\x00\x00\x00\xff", "not a text file"),
    ],
)
def test_unclear_files_get_row_and_column(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(_checks, "MAX_TABLE_BYTES", 10)
    with pytest.raises(ValueError, match="size limit"):
        read(CLEAN)
