"""Tables of images and tables of features read their lines, labels and groups alike."""

from pathlib import Path

import numpy as np
import photos
import pytest
from warned import warns

import evt_torch as evt
from evt_torch.data import patterns
from evt_torch.data.cells import LONGEST_NAME

pytestmark = pytest.mark.usefixtures("in_photos")

PREPROCESSING = evt.Preprocessing(12, 10, [0.5], [0.25])


def attached():
    return evt.attach(photos.features(), preprocessing=PREPROCESSING)


class Tables:
    """Writes the photos of a folder as a table of one kind, and fits on it."""

    def __init__(self, kind):
        self.kind = kind

    def write(self, titles, cells, folder="train", delimiter=",", before=lambda row: []):
        """`cells` takes a row's number and class, and returns what follows the sample."""
        files = sorted(Path(folder).glob("*/*"))
        first_titles, samples = ["file"], [[file.as_posix()] for file in files]
        if self.kind == "features":
            embeddings = attached().embed(folder).embeddings
            first_titles = [f"f{column}" for column in range(photos.WIDTH)]
            samples = [[f"{x:.6f}" for x in row] for row in embeddings.tolist()]
        rows = [
            [*before(row), *sample, *cells(row, file.parent.name)]
            for row, (sample, file) in enumerate(zip(samples, files, strict=True))
        ]
        lines = [delimiter.join(map(str, row)) for row in [[*first_titles, *titles], *rows]]
        Path(f"{folder}.csv").write_text("\n".join(lines), "utf-8")
        return f"{folder}.csv"

    def fit(self, path, **options):
        return (evt.Fused() if self.kind == "features" else attached()).fit(path, **options)


@pytest.fixture(params=["images", "features"])
def tables(request):
    return Tables(request.param)


def classes(fitted):
    return sorted(fitted.class_names.values())


@pytest.mark.parametrize("titles", [["site", "label"], ["label", "site"]])
def test_row_names_without_a_title_are_refused(tables, titles):
    def cells(row, name):
        return [name if title == "label" else row % 2 for title in titles]

    path = tables.write(titles, cells, delimiter="\t", before=lambda row: [row + 1])
    with pytest.raises(ValueError, match=r"line 2 has .* row\.names=FALSE"):
        tables.fit(path)


def test_such_a_table_still_lists_its_images():
    path = Tables("images").write(["label"], lambda _, name: [name], before=lambda row: [row + 1])
    rows = attached().fit("val").predict(path)
    assert [row.name for row in rows] == [x.as_posix() for x in sorted(Path("train").glob("*/*"))]


@pytest.mark.parametrize("odd", [["a", "b", "moss"], ["moss"]])
def test_one_line_of_another_width_is_refused(tables, odd):
    path = tables.write(["site", "label"], lambda row, name: odd if row == 30 else [1, name])
    with pytest.raises(ValueError, match="line 32 has"):
        tables.fit(path)


def test_an_uneven_note_after_the_label_is_a_warning():
    def cells(row, name):
        return [name, *(["one", "two"] if row == 30 else ["ok"])]

    path = Tables("images").write(["label", "note"], cells)
    with warns("uneven_lines", count=1, line=32):
        assert classes(attached().fit(path)) == list(photos.KNOWN)


@pytest.mark.parametrize(("delimiter", "other"), [";,", "\t,", ",;", "|;", ";\t"])
def test_another_delimiter_in_one_cell_is_part_of_it(tables, delimiter, other):
    def cells(row, name):
        return [name, f"trays 1{other} 2" if row in (7, 55) else f"tray {row}"]

    path = tables.write(["label", "note"], cells, delimiter=delimiter)
    if tables.kind == "features":
        path = evt.FeatureFile(path, name_column="note")
    assert classes(tables.fit(path)) == list(photos.KNOWN)


@pytest.mark.parametrize("missing", ["?", "<NA>", "NA", "NULL", "nan"])
def test_a_missing_label_is_pointed_out(tables, missing):
    path = tables.write(["label"], lambda row, name: [missing if row % 6 == 5 else name])
    with warns("missing_label", label=missing, row=5):
        tables.fit(path)
    path = tables.write(["label"], lambda row, _: [missing if row == 5 else row // 20])
    with pytest.raises(ValueError, match="missing value"):
        tables.fit(path)


@pytest.mark.parametrize("unknown", ["-1", "-1.0"])
def test_minus_one_beside_names_is_no_class(tables, unknown):
    path = tables.write(["label"], lambda _, name: [unknown if name == "sky" else name])
    assert classes(tables.fit(path)) == ["brick", "moss"]


def test_a_label_over_the_limit_is_refused(tables):
    path = tables.write(
        ["label"], lambda row, name: ["x" * (LONGEST_NAME + 1) if row == 3 else name]
    )
    with pytest.raises(ValueError, match="1,001 characters in row 3, over the limit of 1,000"):
        tables.fit(path)


def owners(spelling):
    return lambda row, name: [name, spelling.format(1000 + row // 2)]


def test_a_group_is_the_same_with_a_decimal_point(tables):
    fitted = tables.fit(tables.write(["label", "owner"], owners("{}")), groups="owner")
    with warns("shared_groups"):
        fitted.calibrate(tables.write(["label", "owner"], owners("{}.0"), "val"))


def test_a_blank_group_does_not_drop_the_others(tables):
    fitted = tables.fit(tables.write(["label", "owner"], owners("a{}")), groups="owner")
    path = tables.write(
        ["label", "owner"], lambda row, name: [name, f"b{row // 2}" if row > 1 else ""], "val"
    )
    with warns("missing_group", count=2):
        fitted.calibrate(path)
    assert "30 groups" in fitted.summary()
    with pytest.raises(ValueError, match="sample 0 has no group"):
        tables.fit(path, groups="owner")


def test_the_title_of_a_column_is_no_pattern_for_later_files():
    path = Tables("images").write(["label", "png"], owners("{}"))
    model = attached().fit(path, groups="png", calibration="val")
    assert (
        model.head.threshold == attached().fit(path, groups="png").calibrate("val").head.threshold
    )
    assert np.isfinite(float(model.head.threshold))  # which one group could not give


def test_a_saved_pattern_that_never_finishes_stalls_nothing(monkeypatch):
    monkeypatch.setattr(patterns, "SECONDS", 0.3)
    rule = r"^(?:a+)+$|\d+"
    model = attached().fit("train", groups=rule)
    Path("val/sky/00.png").rename(f"val/sky/{'a' * 60}!.png")
    Path("val/sky").rename(f"val/{'a' * 60}")
    assert len(model.predict("val")) == 60
    with pytest.raises(ValueError, match="takes too long"):
        model.calibrate("val")
