"""Tables as people save them give the clean table's result, or a message that names the cause."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_parts import assert_rows_equal, table
from samples import blobs, queries

import evt_torch as evt
from evt_torch.data.files import feature_file

FEATURES = ["höhe", "b", "c", "mass (g)"]


def frame(z, labels=None):
    rows = pd.DataFrame((z * [1, 1, 1, 1000]).round(4), columns=FEATURES)
    rows.insert(0, "name", [f"café {i}" for i in range(len(z))])
    return rows if labels is None else rows.assign(label=labels)


TRAIN, NEW = frame(*blobs(90, 4)), frame(queries(30, 4))
CLEAN = NEW.to_csv(index=False, lineterminator="\n")
GERMAN = NEW.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
GROUPED = NEW.to_csv(index=False, sep=";", float_format="{:,.4f}".format)
SAVED = {
    "clean.csv": CLEAN.encode(),
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.tsv": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16_bare.csv": CLEAN.encode("utf-16-be"),
    "german.CSV": GERMAN.encode("cp1252"),
    "declared.csv": f"sep=;\n{GERMAN}".encode(),
    "thousands.csv": GROUPED.translate(str.maketrans(".,", ",.")).encode(),
    "quoted_commas.csv": NEW.to_csv(index=False, decimal=",").encode(),
    "title.csv": f"Export, 3 May 2026\n\n{CLEAN}".encode(),
    "padded_title.csv": f"Export;;;;\r\n;;;;\r\n{GERMAN};;;;\r\n".encode(),
    "empty_rows.csv": CLEAN.replace("\n", "\n\n").encode(),
    "spaces.csv": CLEAN.replace(",", " , ").replace("\n", ",\r").encode(),
    "reordered.csv": NEW.iloc[:, ::-1].assign(remark="a; b", label="").to_csv().encode(),
    "reordered.parquet": NEW.iloc[:, ::-1].to_parquet(),
}


@pytest.fixture
def expected(cli, monkeypatch):
    monkeypatch.setattr(feature_file, "BLOCK_ROWS", 7)
    TRAIN.to_csv("train.csv", index=False)
    cli("fit train.csv -o head")
    return evt.Fused().fit(TRAIN[FEATURES], TRAIN["label"])(NEW[FEATURES])


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_people_save_it(cli, expected, name):
    Path(name).write_bytes(SAVED[name])
    out, err = cli("score head", name)
    assert_rows_equal(table(out), expected)
    assert [row["name"] for row in table(out)] == NEW["name"].tolist()
    assert ("--encoding" in err) == (name == "german.CSV")


def test_the_head_knows_its_columns_in_python_too(expected):
    with pytest.raises(ValueError, match="same order"):
        evt.load("head")(NEW[FEATURES[::-1]])


def test_flags_pick_the_columns(cli, expected):
    train = TRAIN.rename(columns={"name": "who"}).assign(day=3)
    train.assign(kind=train.pop("label").map({0: "ä", 3: "ł", 6: "ž"})).to_csv(
        "t.csv", encoding="cp1250"
    )
    flags = "--label-column kind --name-column who --encoding cp1250 --ignore-columns day"
    assert "named ä, ł, ž" in cli(f"fit t.csv -o head {flags}").out
    NEW.to_parquet("new.parquet")
    scores = [float(row["score"]) for row in table(cli("score head new.parquet").out)]
    assert scores == pytest.approx(expected.score.tolist())
    line = "evaluate head --known t.csv --unknown new.parquet --label-column kind --encoding cp1250"
    assert "closed-set accuracy is 100.0%" in cli(line).out


@pytest.mark.parametrize("name", ["bare.csv", "numbered.csv", "vectors.parquet"])
def test_tables_with_no_names_for_their_features(cli, name):
    z = blobs(60)[0]
    np.savetxt("bare.csv", z, delimiter=",")
    pd.DataFrame(z).to_csv("numbered.csv")
    pd.DataFrame({"embedding": list(z), "remark": "x"}).to_parquet("vectors.parquet")
    np.save("new.npy", queries())
    cli("fit -o head", name)
    assert_rows_equal(table(cli("score head new.npy").out), evt.GEVC().fit(z)(queries()))
    assert len(table(cli("score head", name).out)) == 60


def with_cell(value):
    rows = NEW.astype({"c": object})
    rows.loc[17, "c"] = value
    return rows


REFUSED = {
    "missing value in row 17 (line 19), column 'c'": with_cell(None).to_csv(),
    "missing value in row 17, column 'c'": with_cell(None).to_parquet(),
    "'12 kg' in row 17 (line 19), column 'c'": with_cell("12 kg").to_csv(),
    "'1e99' in row 17": with_cell("1e99").to_csv(),
    "use only one decimal mark": with_cell("1,5").to_csv(),
    "1,250 in new.csv may be a fraction": "höhe;b;c;mass (g)\n1,250;2;3;4\n",
    "no column 'b'": NEW.drop(columns="b").to_csv(),
    "several columns named 'c'": CLEAN.replace(",b,", ",c,", 1),
    "line 32 has 3, so column 'c' is missing": f"{CLEAN}x,1,2\n",
    "line 32 has 6": f"{CLEAN}x,1,2,3,4,5\n",
    "has no rows": CLEAN.partition("\n")[0],
    "is empty": "\n\n",
    "is damaged or not Parquet": NEW.to_parquet()[:-9],
}


@pytest.mark.slow
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(cli, expected, message):
    data = REFUSED[message]
    path = Path("new.csv" if isinstance(data, str) else "new.parquet")
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    err = cli("score head -o out.csv", path, status=1).err
    assert message in err
    assert (path.name in err, Path("out.csv").exists()) == (True, False)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.25), (".", 1250)])
def test_the_decimal_mark_can_be_named(cli, expected, mark, value):
    Path("new.csv").write_text("höhe;b;c;mass (g)\n1,250;2;3;4\n", "utf-8")
    rows = table(cli("score head new.csv --decimal", mark).out)
    assert_rows_equal(rows, evt.load("head")([[value, 2, 3, 4]]))


def test_doubtful_labels_are_named(cli):
    TRAIN.assign(label=["Cat", "cat"] * 45).to_csv("train.csv")
    assert "'Cat' and 'cat' count as two" in cli("fit train.csv -o head").err
    TRAIN.assign(label=["cat", None] * 45).to_csv("train.csv")
    assert "row 1 (line 3), column 'label'" in cli("fit train.csv -o head", status=1).err


def test_a_missing_extra_is_named(cli, expected, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert 'pip install "evt-torch[tables]"' in cli("score head train.csv", status=1).err
