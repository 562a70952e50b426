"""Tables whose index, labels, decimal marks or quotes could be misread without a word."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from cli_parts import assert_rows_equal, table
from pyarrow import parquet
from warned import warns

import evt_torch as evt

ROWS = np.random.default_rng(0).normal(size=(120, 3)).round(3)
FRAME = pd.DataFrame(ROWS, columns=list("abc"))
FIT = "-o head.safetensors"


@pytest.mark.parametrize("levels", [["sample"], ["site", "sample"]])
def test_a_named_index_in_parquet_is_no_feature(cli, levels):
    index = dict.fromkeys(levels, np.arange(120) ** 2)
    FRAME.assign(**index).set_index(levels).to_parquet("train.parquet")
    cli(f"fit train.parquet {FIT}")
    assert evt.load("head.safetensors").fitted.history.columns == list("abc")
    with warns("index"):
        evt.GEVC().fit(parquet.read_table("train.parquet"))


@pytest.mark.parametrize("numbers", [np.arange(120) * 7, np.random.default_rng(0).permutation(120)])
def test_a_named_index_in_csv_gives_a_warning(cli, numbers):
    FRAME.assign(sample=numbers).set_index("sample").to_csv("train.csv")
    assert "'sample' seems to number the rows" in cli(f"fit train.csv {FIT}").err
    assert "number the rows" not in cli(f"fit train.csv {FIT} --name-column sample").err


def test_negative_labels_are_counted(cli):
    FRAME.assign(label=[-1, 1, 1] * 40).to_csv("train.csv", index=False)
    assert "40 samples have a negative label" in cli(f"fit train.csv {FIT}").err


def test_na_is_no_class_among_numbers_and_may_be_one_among_names(cli):
    FRAME.assign(label=["0", "1", "NA"] * 40).to_csv("numbers.csv", index=False)
    assert "'NA' in row 2, which is a missing" in cli(f"fit numbers.csv {FIT}", status=1).err
    FRAME.assign(label=["EU", "NA", "AS"] * 40).to_csv("names.csv", index=False)
    assert "'NA' in row 1, and it counts as a class" in cli(f"fit names.csv {FIT}").err


def test_the_decimal_mark_of_the_fitted_table_settles_doubt(cli):
    lines = [f"4.{100 + i},5\t2.{900 - i * i % 97}" for i in range(90)]
    Path("train.tsv").write_text("\n".join(["a\tb", *lines]))
    cli(f"fit train.tsv {FIT}")
    Path("new.tsv").write_text("a\tb\n4.150\t2.850\n")
    output = cli("score head.safetensors new.tsv")
    assert_rows_equal(table(output.out), evt.load("head.safetensors")([[4150.0, 2850.0]]))
    assert "4.150 in new.tsv is read as thousands" in output.err
    Path("points.tsv").write_text("a\tb\n4150.0\t2850.0\n")  # its own mark goes first
    assert cli("score head.safetensors points.tsv").out == output.out


@pytest.mark.parametrize("last", ['pipe 12"', "pipe"])
def test_a_stray_quote_swallows_no_rows(cli, last):
    FRAME.to_csv("train.csv", index=False)
    cli(f"fit train.csv {FIT}")
    names = ["p", '"q', "r", last, "u"]
    Path("new.tsv").write_text("name\ta\tb\tc\n" + "".join(f"{x}\t0\t1\t0\n" for x in names))
    output = cli("score head.safetensors new.tsv")
    assert [row["name"] for row in table(output.out)] == names
    assert output.err.count("the quote in line 3") == 1

    Path("two_lines.tsv").write_text('name\ta\tb\tc\n"p\nq"\t0\t1\t0\n')
    assert [row["name"] for row in table(cli("score head.safetensors two_lines.tsv").out)] == [
        "p\nq"
    ]


def test_a_column_of_fixed_shape_tensors(cli):
    column = pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS)
    parquet.write_table(pa.table({"embedding": column}), "train.parquet")
    cli(f"fit train.parquet {FIT}")
    np.save("new.npy", ROWS + 0.1)
    rows = table(cli("score head.safetensors new.npy").out)
    assert_rows_equal(rows, evt.GEVC().fit(ROWS)(ROWS + 0.1))


@pytest.mark.parametrize("labels", [np.arange(7), np.full(120, 0.5), np.full(120, None)])
def test_labels_are_not_checked_where_they_are_not_used(cli, labels):
    np.save("train.npy", ROWS)
    np.savez("new.npz", embeddings=ROWS + 3, labels=labels)
    cli(f"fit train.npy {FIT}")
    assert len(table(cli("score head.safetensors new.npz").out)) == 120
    cli("evaluate head.safetensors --known train.npy --unknown new.npz")
    cli("adapt head.safetensors --unknown new.npz")
    cli(f"fit new.npz {FIT}", status=1)
