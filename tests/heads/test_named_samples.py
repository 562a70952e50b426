"""A bare head with class names, files, a held-out share, `predict`, `evaluate` and `teach`."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import torch
from cli_parts import Page, table
from samples import assert_same, blobs, queries
from scipy import stats
from sklearn.metrics import roc_auc_score
from warned import warns

import evt_torch as evt

Z, LABELS = blobs()
NAME_OF = {0: "oak", 3: "elm", 6: "yew"}
NAMES = [NAME_OF[label] for label in LABELS]
KNOWN, KNOWN_LABELS = blobs(seed=3)
KNOWN_NAMES = [NAME_OF[label] for label in KNOWN_LABELS]


@pytest.fixture
def head():
    return evt.Fused().fit(Z, NAMES, calibration=0.3)


def test_a_share_is_a_fit_and_a_calibration_that_keep_the_positions(make_head):
    head = make_head(seed=5).fit(Z, LABELS, calibration=0.25)
    is_fitted = np.isin(np.arange(300), head.audit().position)
    assert np.bincount(LABELS[~is_fitted])[::3].tolist() == [25, 25, 25]
    apart = make_head().fit(Z[is_fitted], LABELS[is_fitted]).calibrate(Z[~is_fitted])
    torch.testing.assert_close(head(queries()), apart(queries()))
    assert (
        head.explain(Z[is_fitted], 1).position[:, 0].tolist() == np.flatnonzero(is_fitted).tolist()
    )
    assert "negative label" not in head.summary()


def test_the_rate_holds_with_a_share():
    new = blobs(3000, seed=9)[0]
    heads = (
        evt.GEVC(seed=seed).fit(blobs(seed=seed)[0], calibration=0.33) for seed in range(10, 50)
    )
    rates = [float(head(new).unknown.float().mean()) for head in heads]
    assert np.mean(rates) == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": 20}, "not a fraction between 0 and 1"),
        ({"calibration": True}, "not a fraction between 0 and 1"),
        ({"calibration": 0.001}, "holds out none of the 300"),
        ({"by_class": True}, "needs calibration data"),
        ({"calibration": Z[:, :5]}, "have 5 dimensions"),
        ({"calibration": (KNOWN, ["fir"] * 300)}, r"such as \['fir'\]"),
    ],
)
def test_a_fit_that_cannot_calibrate_changes_nothing(head, options, message):
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(ValueError, match=message):
        head.fit(Z + 1, NAMES, **options)
    assert_same(head.state_dict(), before)


def test_predict_gives_the_verdicts_in_plain_values(head, tmp_path):
    head.save(tmp_path / "head")
    rows, verdict = evt.load(tmp_path / "head").predict(queries()), head(queries())
    for field, values in verdict._asdict().items():
        assert [getattr(row, field) for row in rows] == values.tolist()
    truth = [NAME_OF[label] for label in blobs(120, seed=1)[1]]
    assert [x.class_name for x in rows] == [
        None if x.unknown else y for x, y in zip(rows, truth, strict=True)
    ]
    assert json.loads(json.dumps(rows[7]._asdict()))["name"] == "7"
    assert head.predict(Z[:0]) == []


def test_evaluate_agrees_with_scipy_and_scikit_learn(head):
    unknown, kinds = queries()[40:], np.repeat(["near", "far"], 40)
    figures = head.evaluate(KNOWN, KNOWN_NAMES, unknown=(unknown, kinds)).to_dict()
    known, other = head(KNOWN), head(unknown)
    scores = torch.cat([known.score, other.score])
    assert figures["auroc"] == pytest.approx(roc_auc_score(np.arange(380) >= 300, scores))
    by_class = figures["sets"]["unknown"]["classes"]
    assert list(by_class) == ["near", "far"]
    for kind, found in by_class.items():
        test = stats.binomtest(int(other.unknown[kinds == kind].sum()), 40)
        assert found["unknowns_caught"] == test.statistic
        assert found["interval"] == pytest.approx(test.proportion_ci(method="wilson"))


def test_evaluate_needs_no_unknowns_and_notices_drift(head, tmp_path):
    wrong = ["oak" if i < 30 and name == "elm" else name for i, name in enumerate(KNOWN_NAMES)]
    result = head.evaluate(KNOWN, wrong)
    figures, text = result.to_dict(), str(result)
    assert figures["accuracy"] == pytest.approx(np.mean(np.equal(wrong, KNOWN_NAMES)))
    assert figures["false_rejection_rate"] == pytest.approx(head(KNOWN).unknown.double().mean())
    assert (figures["rate_against_alpha"], figures["sets"]) == ("within", {})
    assert "AUROC" not in text
    assert head.evaluate(KNOWN * 1.3).to_dict()["rate_against_alpha"] == "above"

    head.alpha = 0.3
    head.forget("elm")
    result.save_report(tmp_path / "page.html")
    assert str(result) == text
    assert all(x in Page(tmp_path / "page.html").text for x in ("alpha = 5%", "elm"))


def test_known_samples_of_other_classes_are_refused_or_named(head):
    with pytest.raises(ValueError, match=r"such as \['fir'\]"):
        head.evaluate(KNOWN, ["fir", *KNOWN_NAMES[1:]])
    with warns("foreign_known", count=1, n=300):
        evt.GEVC().fit(Z, LABELS).evaluate(KNOWN, [8, *KNOWN_LABELS[1:]])


def test_teach_extends_the_calibration_to_new_classes_only(head):
    rng = np.random.default_rng(0)
    sizes = {"ash": 40, "box": 400, "fig": 9, "oak": 50}
    centres = {"ash": 8, "box": -8, "fig": 16, "oak": Z[LABELS == 0].mean(axis=0)}
    rows = np.vstack([centres[name] + rng.normal(size=(n, 8)) for name, n in sizes.items()])
    head.teach(rows, np.repeat(list(sizes), list(sizes.values())))
    held_out = [head.class_names[label] for label in head.held_out.labels.tolist()]
    assert [held_out.count(name) for name in sizes] == [12, 30, 0, 30]
    assert len(head.fitted.bank) + len(held_out) == 300 + len(rows)
    assert "does not cover the added fig," in " ".join(head.summary().split())
    assert head.class_names[int(head.classify(np.full((1, 8), -8)))] == "box"
    with pytest.raises(ValueError, match="has no labels"):
        head.teach(rows)


def test_a_name_in_another_case_gives_a_warning_when_it_is_new(head):
    with warns("similar_class_names", first="oak", second="Oak"):
        head.partial_fit(Z[:9] + 9, ["Oak"] * 9)
    head.partial_fit(Z[9:18] + 9, ["Oak"] * 9)
    assert sorted(head.forget("Oak").class_names.values()) == ["elm", "oak", "yew"]


def test_python_reads_files_as_the_command_line_does(cli):
    for name, rows, names in ("train", Z, NAMES), ("known", KNOWN, KNOWN_NAMES):
        frame = pd.DataFrame(rows).add_prefix("x").assign(tree=names, note="-")
        frame.to_csv(f"{name}.csv", sep=";", decimal=",", index=False)
    pd.DataFrame(queries()).add_prefix("X").iloc[:, ::-1].to_parquet("odd.parquet")
    flags = "--label-column tree --ignore-columns note"
    cli(f"fit train.csv -o head --calibration 0.3 {flags}")
    train = evt.FeatureFile("train.csv", labels="tree", ignore_columns="note")
    head = evt.Fused().fit(train, calibration=0.3)

    printed = table(cli("score head odd.parquet").out)
    found = [
        (x.name, x.class_name or "", pytest.approx(x.score)) for x in head.predict("odd.parquet")
    ]
    assert found == [(row["name"], row["label"], float(row["score"])) for row in printed]
    result = head.evaluate(evt.FeatureFile("known.csv", labels="tree"), unknown="odd.parquet")
    line = f"evaluate head --known known.csv --unknown odd.parquet {flags}"
    assert json.loads(cli(f"{line} --json").out) == result.to_dict()
    assert cli(line).out == f"{result}\n"


def test_labels_beside_a_set_of_unknowns_are_not_taken_for_its_own(head, tmp_path):
    np.savez(tmp_path / "all.npz", known=KNOWN, labels=KNOWN_NAMES, far=KNOWN + 9)
    np.savez(tmp_path / "bad.npz", embeddings=KNOWN + 9, labels=[0.5])
    unknown = [evt.FeatureFile(tmp_path / "all.npz", key="far"), tmp_path / "bad.npz"]
    sets = head.evaluate(KNOWN, unknown=unknown).to_dict()["sets"]
    assert {name: x["classes"] for name, x in sets.items()} == {"all.npz: far": {}, "bad.npz": {}}


def test_a_refit_drops_the_names_that_the_command_line_listed(cli):
    np.savez("train.npz", embeddings=Z, labels=NAMES)
    cli("fit train.npz -o head")
    head = evt.load("head")
    head.metadata["own"] = 1
    assert (head.fit(Z, LABELS // 3).class_names, head.metadata) == ({}, {"own": 1})
    head.metadata["classes"] = ["a", "b", "c"]
    assert head.class_names == {0: "a", 1: "b", 2: "c"}


def test_the_provenance_is_parsed_once(head, monkeypatch):
    first = head.provenance
    monkeypatch.setattr(type(first), "parse", None)
    head.predict(queries())
    assert head.summary()
    assert head.provenance is first
