"""Formats, archives, long files and the limits."""

import gzip
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jax_smoo._cli.tables import limits
from jax_smoo._cli.tables.files import delimited
from tests.cli.houses import assert_reads_as, houses

T = houses().assign(kind=np.resize(["town house", "flat"], 90))
CSV = T.to_csv(index=False)
NUMBERS = houses()


def text(content):
    return lambda name: Path(name).write_text(content)


WRITERS = {
    **dict.fromkeys(
        ["t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.zip", "t.tar.gz"],
        lambda name: T.to_csv(name, index=False),
    ),
    "t.xlsx": lambda name: T.to_excel(name, index=False),
    "offset.xlsx": lambda name: T.to_excel(name, startrow=3, startcol=2),
    "t.parquet": T.to_parquet,
    "typed.parquet": T.astype({"kind": "category", "area": "Float64"}).to_parquet,
    "indexed.parquet": T.set_index("area").to_parquet,
    "misnamed.csv": T.to_parquet,
    "write.table.txt": text(T.to_csv(sep=" ", index_label=False, quoting=2)),
    "no-row-names.txt": text(T.to_csv(sep=" ", index=False)),
    "row-names.tsv": text(T.to_csv(sep="\t", index_label=False)),
    "write.csv2.csv": text(T.to_csv(sep=";", decimal=",")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_table(load, name):
    WRITERS[name](name)
    found, notes = load(name)
    assert_reads_as(found, T)
    assert "Warning" not in notes


def test_columns_lined_up_by_spaces(load):
    Path("printed.txt").write_text(NUMBERS.to_string() + "\n\nMeasured in 2021, by hand\n")
    np.savetxt("numpy.txt", NUMBERS, header=" ".join(NUMBERS))
    assert_reads_as(load("printed.txt")[0], NUMBERS)
    assert_reads_as(load("numpy.txt")[0], NUMBERS)
    blank = NUMBERS.assign(roof=NUMBERS.roof.mask(NUMBERS.index == 5), spare=1)
    Path("blank.txt").write_text(blank.to_string(index=False, na_rep=""))
    with pytest.raises(ValueError, match="line 7 has 5 fields where 6 are expected"):
        load("blank.txt", features=["area", "roof"])


def test_a_workbook_with_a_title_formulas_and_stray_cells(load):
    book = openpyxl.Workbook()
    total = ["Total", *["=SUM(B4:B93)"] * 4]
    for row in [["Houses"], [], list(T), *T.to_numpy().tolist(), total, [], ["Source: none"]]:
        book.active.append(row)
    book.active["XFD9"] = "ask about this one"
    book.active["ZZ90000"].number_format = "0.0"
    book.save("t.xlsx")
    assert_reads_as(load("t.xlsx")[0], T)


def test_the_choice_of_sheet(load):
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame({"About": ["made up"]}).to_excel(book, sheet_name="Notes")
        T[:50].to_excel(book, sheet_name="2020", index=False)
        T[50:].to_excel(book, sheet_name="Later", index=False)
        T[:0].to_excel(book, sheet_name="Blank", index=False)
    found, notes = load("t.xlsx")
    assert_reads_as(found, T[:50])
    assert "Read only '2020'; choose with --sheet" in notes
    for sheet in ("later", "3"):
        assert_reads_as(load("t.xlsx", sheet=sheet)[0], T[50:])
    for sheet, message in (("2022", "its sheets are 'Notes', '2020'"), ("Blank", "no rows below")):
        with pytest.raises(ValueError, match=message):
            load("t.xlsx", sheet=sheet)


def test_the_choice_of_member(load):
    with zipfile.ZipFile("t.zip", "w") as packed:
        packed.writestr("README.txt", "The columns heat and cool are in kWh.\n")
        packed.writestr("__MACOSX/._a.csv", b"\0\5")
        packed.writestr("data/a.csv", T[:50].to_csv(index=False))
    assert_reads_as(load("t.zip")[0], T[:50])
    with zipfile.ZipFile("t.zip", "a") as packed:
        packed.writestr("data/b.csv", T[50:].to_csv(index=False))
    with pytest.raises(ValueError, match="choose with --member"):
        load("t.zip")
    assert_reads_as(load("t.zip", member="*.csv")[0], T)
    Path("t.zip.gz").write_bytes(gzip.compress(Path("t.zip").read_bytes()))
    assert_reads_as(load("t.zip.gz", member="a.csv")[0], T[:50])
    with zipfile.ZipFile("outer.zip", "w") as packed:
        packed.write("t.zip")
    with zipfile.ZipFile("one.zip", "w") as packed:
        packed.writestr("data.csv", CSV)
    with zipfile.ZipFile("outer.zip", "a") as packed:
        packed.write("one.zip")
    assert_reads_as(load("outer.zip", member="one.zip")[0], T)


@pytest.mark.parametrize(("name", "reader"), [("t.xlsx", "openpyxl"), ("t.parquet", "pyarrow")])
def test_a_missing_reader_gets_its_install_command(load, monkeypatch, name, reader):
    WRITERS[name](name)
    monkeypatch.setitem(sys.modules, reader, None)
    with pytest.raises(ValueError, match=f"pip install {reader}"):
        load(name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (T.to_csv(index=False, header=False), "header seems to be missing"),
        (NUMBERS.to_csv(sep=" ", index=False, header=False), "header seems to be missing"),
        ("% houses\n@RELATION h\n@attribute heat numeric\n@data\n1\n", "is an ARFF file"),
        (T.to_json(orient="records"), "is JSON"),
        (gzip.compress(CSV.encode())[:-50], "cannot be read"),
        (b"PAR1\0\0\0", "cannot be read"),
    ],
    ids=range(6),
)
def test_what_is_no_table_of_ours_is_named(load, content, message):
    Path("t").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=message):
        load("t")


def test_repeated_names_matter_only_if_they_are_used(load):
    frame = pd.concat([T, T.area.rename("note"), T.roof.rename("note")], axis=1)
    assert_reads_as(load(frame, features=["area", "roof", "panes", "kind"])[0], T)
    empty = pd.DataFrame(index=T.index, columns=["note", "note"])
    assert_reads_as(load(pd.concat([T, empty], axis=1))[0], T)
    with pytest.raises(ValueError, match="two columns named 'note'"):
        load(frame, features=["note"])


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a short file take the way of a long one."""
    monkeypatch.setattr(delimited, "FIRST_BLOCK", 50)
    monkeypatch.setattr(delimited, "BLOCK", 300)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.replace("\n", "\r\n") + "\r\nSource: made up\r\n",
        T.to_csv(sep=";", decimal=",", index=False),
        T.to_csv(index=False, quoting=1),
        T.assign(kind=T.kind.str.replace(" ", "\n")).to_csv(index=False),
        T[:50].to_csv(index=False) + T[50:].to_csv(index=False),
        CSV + "1,n.a.,3,4,5,flat\n1,2,3,4,5,\n1,2\n",
    ],
    ids=range(7),
)
def test_a_long_file_reads_like_a_short_one(load, small_blocks, content):
    Path("t.csv").write_text(content, newline="")
    assert_reads_as(load("t.csv")[0], T)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,soon,3,4,5,flat", r"but also 'soon' \(t.csv, line 72\)"),
        ("1,inf,3,4,5,flat", r"but also 'inf' \(t.csv, line 72\)"),
        ('1,"2,5",3,4,5,flat', r"holds '2,5' \(t.csv, line 72\)"),
        ("1,2,5,3,4,5,flat", "line 72 has 7 fields"),
    ],
)
def test_a_slip_deep_in_a_long_file_is_found(load, small_blocks, line, message):
    lines = CSV.splitlines()
    Path("t.csv").write_text("\n".join([*lines[:71], line, *lines[71:]]))
    with pytest.raises(ValueError, match=message):
        load("t.csv")


def test_a_long_file_keeps_every_digit_and_names_a_doubtful_point(load, small_blocks):
    tiny = NUMBERS.assign(roof=NUMBERS.roof * 1e-16)
    tiny.to_csv("t.csv", index=False, float_format="%.30f")
    assert_reads_as(load("t.csv")[0], tiny)
    NUMBERS.to_csv("t.csv", sep=";", index=False, float_format="%.3f")
    assert "if it marks thousands, pass --decimal ','" in load("t.csv")[1]


def test_a_long_file_tells_a_gap_among_labels_by_its_numbers(load, small_blocks):
    frame = NUMBERS.assign(region=np.resize(["EU", "NA", "AS"], 90))
    frame.loc[60, "roof"] = np.nan
    assert_reads_as(load(frame)[0], frame.dropna())
    frame.to_csv("r.csv", index=False, na_rep="NA")
    assert_reads_as(load("r.csv")[0], frame[frame.region != "NA"].dropna())


def test_size_limits_apply_to_the_unpacked_size(load):
    with Path("huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    Path("huge.gz").write_bytes(gzip.compress(b"1,2\n" * 2**18) * 257)
    for name in ("huge.csv", "huge.gz"):
        with pytest.raises(ValueError, match="limit of 256 MiB"):
            load(name)


def test_too_many_columns_or_features_are_refused_by_the_first_rows(load):
    for columns in (2_001, 1_500, 1_010):
        message = "limit of 2,000 columns" if columns > 2_000 else "limit of 1,000 features"
        frame = pd.DataFrame(np.random.default_rng(0).random((90, columns)).round(2))
        Path("t.csv").write_text(frame.add_prefix("x").to_csv(index=False) + '"never read')
        with pytest.raises(ValueError, match=message):
            load("t.csv", targets=["x0", "x1"])


def test_labels_that_keep_coming_are_no_reason_to_refuse(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FEATURES", 10)
    frame = houses(6_000)
    towns = [f"town{row // 40}" for row in frame.index]
    assert_reads_as(load(frame.assign(town=towns, district=towns))[0], frame)
