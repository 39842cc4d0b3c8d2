import io
import re

import numpy as np
import pandas as pd
import pytest

from cirq_floquet_ring import _checks
from cirq_floquet_ring.storage.signal_table import read_signal_table

CLEAN = "depth,X,Y,shots\n0,0.9,0.01,100000\n1,0.25,-0.5,100000\n2,-0.125,1e-2,2000\n"
ROWS = CLEAN.split("\n", 1)[1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_signal_table(path, columns, **options)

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
        "depth (gates),X,Y,shots (per point)\n" + ROWS,
        *(
            f"{name},X,Y,shots\n" + ROWS
            for name in ("d [Trotter layers]", "depth (2Q gates)", "depth in layers")
        ),
        *(
            "depth,X,Y,shots,remark\n" + ROWS.replace("\n", f",{remark}\n")
            for remark in ('"warm,\n1,2,3\r\n\n""cold"""', '"run #3"', '5" cable', '"stray', '"')
        ),
        'remark;"two\nlines";depth;X;Y;shots\n'
        + re.sub("(?m)^(?=.)", '"a\nb";"c\nd";', ROWS.replace(",", ";")),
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
        ("depth X Y\n0 0.9 0.1 1000", r"4 values for 3 columns. Give each column a heading\.$"),
        ("t;amplitude;phase\n0;0.9;0.1\n1;0.8;0.7", "no column for x or y, unless 'phase' is one"),
        (str(pd.DataFrame({"depth": range(99), "X": 0.5, "Y": 0.1})), "row 7.*left out"),
        ("depth,P(X),P(Y)\n0,0.5,0.5\n1,0.1,-0.9", "row 3, column 3.*between 0 and 1"),
        ("depth,0,1,2\nX,0.9,oops,0.1\nY,0.1,0.2,0.3", r"row 2, column 3 \(X\): 'oops'"),
        ("depth,X,Y\n0,0.9+0.1j,0.2", "row 2, column 2.*not a real number"),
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


DEPTHS = np.arange(30)
SIGNAL = (0.9 * np.exp(-(0.01 + 0.7j) * DEPTHS)).round(4)
FRAME = pd.DataFrame({"depth": DEPTHS, "X": SIGNAL.real, "Y": SIGNAL.imag})
COMPLEX = pd.DataFrame({"depth": DEPTHS, "signal": SIGNAL})


def named(*headings):
    return FRAME.set_axis(headings, axis=1).to_csv(index=False)


def by_numpy(*columns, **options):
    np.savetxt(text := io.StringIO(), np.transpose(columns), **options)
    return text.getvalue()


SPELLINGS = {
    "volts": named("depth", "X (V)", "Y [V]"),
    "suffixed units": named("depth", "x_mV", "y/mV"),
    "wrapped": named("n_cycles", "signal_real", "signal_imag"),
    "functions": named("depth", "Re(S)", "Im(S)"),
    "attributes": named("depth", "z.real", "z.imag"),
    "I and Q": named("step", "I", "Q"),
    "I and Q in volts, with blanks": named("step", "I (V)", "Q (V)").replace(",", " "),
    "X and Y before I and Q": FRAME.assign(I=0.1, Q=0.2, time=3.5).to_csv(),
    "X before other kinds of X": FRAME.assign(X_raw=0.1, px=0.2, y_mV=0.3).to_csv(),
    "I and Q beside a simulation": FRAME.set_axis(["d", "I", "Q"], axis=1).assign(sim=0.1).to_csv(),
    "a comment below the header": FRAME.to_csv().replace("\n", "\n# time data\n", 1),
    "complex by pandas": COMPLEX.to_csv(),
    "complex by pandas, with blanks": COMPLEX.to_csv(sep=" ", index=False),
    "complex by NumPy": by_numpy(DEPTHS, SIGNAL, header="depth signal"),
    "complex by NumPy, with commas": by_numpy(DEPTHS, SIGNAL, header="d,X+iY", delimiter=","),
    "complex by repr": "d z\n" + "".join(f"{d} {z!r}\n" for d, z in zip(DEPTHS, SIGNAL)),
    "complex by MATLAB": "d,z\n"
    + "".join(f"{d},{z.real} {z.imag:+}i\n" for d, z in zip(DEPTHS, SIGNAL)).replace(" -", " - "),
    "printed": FRAME.to_string(),
    "printed without an index": FRAME.to_string(index=False),
    "printed with its size": FRAME.to_string(show_dimensions=True),
    "printed with a named index": FRAME.set_index("depth").to_string(),
    "printed with units": FRAME.set_axis(["depth", "X (V)", "Y (V)"], axis=1).to_string(),
    "printed complex": COMPLEX.to_string(),
    "in rows": FRAME.T.to_csv(header=False),
    "in rows, numbered": FRAME.T.to_csv(sep=";", decimal=","),
    "in rows, printed": "Run 7\n" + FRAME.T.to_string(),
    "probabilities": (FRAME.add([0, 1, 1]) / [1, 2, 2]).to_csv(),
    "probabilities of 1": (([0, 1, 1] - FRAME) / [-1, 2, 2])
    .set_axis(["depth", "P1_x", "P1_y"], axis=1)
    .to_csv(),
    "millivolts beside volts": (FRAME * [1, 1, 1000])
    .set_axis(["depth", "X (V)", "Y (mV)"], axis=1)
    .to_csv(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_table(read, name):
    table = read(SPELLINGS[name])
    np.testing.assert_array_equal(table.depths, DEPTHS)
    np.testing.assert_allclose(table.signal, SIGNAL, atol=1e-12)
    assert (table.shots, table.unit) == (None, "cycle")
    assert ("probabilities" in name) == any("probabilities" in note for note in table.notes)


def test_rows_without_names_can_be_named_from_outside(read):
    table = read(by_numpy(*FRAME.to_numpy()), ["time (ns)", "x", "y"])
    np.testing.assert_allclose(table.signal, SIGNAL)
    assert table.unit == "ns"


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("time (ns),signal", "ns"),
        ("Delay [\N{MICRO SIGN}s],X", "us"),
        ("t_ms,I", "ms"),
        ("wait time in seconds,<Z>", "s"),
        ("time (dt),voltage (mV)", "dt"),
        ("t,signal\nns,V", "ns"),
        ("tau,X", "unit"),
    ],
)
def test_times_and_one_quadrature(read, header, unit):
    table = read(f"{header}\n0,0.9\n2.5,-0.25\n1e3,0.125")
    assert table.depths.tolist() == [0, 2.5, 1000]
    assert table.signal.tolist() == [0.9, -0.25, 0.125]
    assert table.unit == unit


@pytest.mark.parametrize("heading", ["repetition", "reps", "shot"])
@pytest.mark.parametrize("numbers", [[1, 2, 3], [0, 1], [1]])
def test_a_column_that_numbers_the_repeats_is_not_shots(read, heading, numbers):
    frame = pd.concat([FRAME.assign(**{heading: number}) for number in numbers])
    table = read(frame.to_csv(index=False))
    assert table.shots is None
    assert "numbers the repeats" in table.notes[0]
    assert set(read(frame.assign(n_shots=500).to_csv(index=False)).shots) == {500}


def test_single_shots_are_shots(read):
    assert read("depth,X,Y,shots\n0,1,-1,1\n0,1,1,1").shots.tolist() == [1, 1]


def test_a_slow_turn_in_the_first_quadrant_is_no_probability(read):
    turn = np.exp(0.05j * DEPTHS)
    np.testing.assert_allclose(read(FRAME.assign(X=turn.real, Y=turn.imag).to_csv()).signal, turn)
    kept = read(SPELLINGS["probabilities"], values="expectations")
    np.testing.assert_allclose(kept.signal, (SIGNAL + 1 + 1j) / 2)


@pytest.mark.parametrize("row", ["1,,-0.5,9", "1,NaN,-0.5,9", "1,0.2,#N/A,9", "1,0.2", "NA,0,0,9"])
def test_a_row_with_a_missing_value_is_left_out_on_request(read, row):
    content = CLEAN.replace("1,0.25,-0.5,100000", row)
    with pytest.raises(ValueError, match=r"row 3.*--skip-missing"):
        read(content)
    table = read(content, skip_missing=True)
    assert table.depths.tolist() == [0, 2]
    assert table.notes == ("Left out for a missing value: row 3.",)
    with pytest.raises(ValueError, match="'oops' is not a number"):
        read(content.replace("0.9", "oops"), skip_missing=True)


def test_two_fluxes_are_named_and_can_be_told_apart(read):
    rng, frames = np.random.default_rng(0), []
    for flux, energy in ((0.1, 0.70), (0.2, 0.71)):
        for run in (1, 2):
            signal = 0.9 * np.exp(-1j * energy * DEPTHS) + rng.normal(0, 0.003, (30, 2)) @ [1, 1j]
            frames.append(FRAME.assign(X=signal.real, Y=signal.imag, run=run, flux=flux))
    content = pd.concat(frames).assign(stamp=range(120)).to_csv(index=False)
    assert "The column 'flux' separates them" in read(content).fit().problem
    alone = read(content, where={"flux": "0.20"}).fit()
    assert (alone.problem, alone.notes[0]) == (None, "Only the rows with flux = 0.20 are used.")
    assert alone.energies == pytest.approx([0.71], abs=3e-4)
    with pytest.raises(ValueError, match=r"no row has flux = 0\.3\. The values include 0\.1, 0\.2"):
        read(content, where={"flux": 0.3})


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_shots_do_not_set_the_noise_of_raw_voltages(read, size):
    raw = size * (SIGNAL + 20 + np.random.default_rng(0).normal(0, 0.01, (30, 2)) @ [1, 1j])
    frame = pd.DataFrame({"step": DEPTHS, "I": raw.real, "Q": raw.imag, "shots": 1000})
    fit = read(frame.to_csv()).fit()
    assert fit.energies == pytest.approx([0.7], abs=1e-3)
    assert "not used" in fit.notes[0]


@pytest.mark.parametrize("unit", ["hundreds", "half cycles", "100 gates", "x1000", "fit"])
def test_a_depth_in_another_measure_is_not_taken_for_cycles(read, unit):
    with pytest.raises(ValueError, match="no column for depth"):
        read(f"depth ({unit}),X,Y,shots\n" + ROWS)


@pytest.mark.parametrize("text", [CLEAN.replace(",", ";"), GERMAN])
def test_shots_in_thousands_do_not_number_the_repeats(read, text):
    mark = "." if text == GERMAN else ","
    table = read(text.replace("100000", f"1{mark}000").replace("2000", f"2{mark}000"))
    assert table.shots.tolist() == [1000, 1000, 2000]
