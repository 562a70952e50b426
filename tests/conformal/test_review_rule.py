"""A review rule keeps its error budget, follows the head, and works through every interface."""

import copy
import pickle
from pathlib import Path

import numpy as np
import photos
import pytest
import torch
from cli_parts import Page, table
from onnx_parts import run_onnx
from samples import assert_same
from torch import nn
from warned import warns

import evt_torch as evt
from evt_torch.conformal.error_budget import Trials, highest_threshold

CENTRES = 0.9 * torch.tensor(np.random.default_rng(0).normal(size=(7, 16)), dtype=torch.float32)
KNOWN = 5  # of the centres; the next is taught, and the last is unknown


def draw(n, seed, classes=range(KNOWN)):
    """Return samples of overlapping classes, of which about a tenth get a wrong label."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.tensor(classes)[torch.randint(len(classes), (n,), generator=generator)]
    return CENTRES[labels] + 1.3 * torch.randn(n, 16, generator=generator), labels


def unknowns(n, seed):
    return 1.4 * draw(n, seed, [6])[0]


def classifier(order=range(KNOWN)):
    layer = nn.Linear(16, len(order)).requires_grad_(False)
    layer.weight.copy_(CENTRES[list(order)])
    layer.bias.copy_(-layer.weight.square().sum(dim=1) / 2)
    return nn.Sequential(layer)


def calibrated(n=1500, head=None):
    model = evt.attach(classifier(), head, labels="data")
    return model.fit(draw(500, 1), calibration=draw(n, 2))


def accepted(out):
    return ~(out.unknown | out.review)


def error_and_coverage(model, share=0.0, classes=range(KNOWN)):
    samples, labels = draw(8000, 3, classes)
    out = model(samples)
    coverage = (1 - share) * accepted(out).double().mean()
    errors = (1 - share) * (accepted(out) & (out.label != labels)).double().mean()
    passed = share * accepted(model(unknowns(2000, 4))).double().mean() if share else 0
    return float((errors + passed) / (coverage + passed)), float(coverage + passed)


@pytest.mark.parametrize("true_error", [0.05, 0.06])
def test_a_budget_that_no_threshold_keeps_is_seldom_promised(true_error):
    rng = np.random.default_rng(0)
    promised = []
    for _ in range(600):
        is_wrong = rng.random(800) < true_error
        trials = Trials(rng.random(800), is_wrong, np.ones(800), rng.random(100))
        promised.append(highest_threshold(trials, 0.05, 0.9) is not None)
    assert 0 < np.mean(promised) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.1])
def test_the_budget_holds_over_many_calibrations(share):
    model = calibrated()
    found = []
    for seed in range(100, 140):
        model.head.review_rule = None
        model.calibrate(draw(800, seed))
        mix = {"unknown": unknowns(150, seed), "unknown_share": share} if share else {}
        found.append(error_and_coverage(model.set_review_rule(max_error=0.08, **mix), share))
    errors, coverages = np.array(found).T
    assert (errors > 0.08).sum() <= 7  # of 40, where 4 are allowed on average
    assert errors.mean() > 0.05  # so the budget is used
    assert coverages.mean() > 0.6


@pytest.mark.parametrize("head", [evt.Fused, evt.GEVC])
def test_the_risk_is_the_rate_of_errors_and_nothing_else_changes(head):
    model = calibrated(head=head())
    samples, labels = draw(5000, 3)
    before = model(samples)
    assert (before.risk, before.review) == (None, None)
    out = model.set_review_rule(max_error=0.03)(samples)
    _, _, _, _, unknown = out
    assert all(map(torch.equal, out, before))
    assert not (out.review & unknown).any()
    assert out.risk[accepted(out)].max() < out.risk[out.review].min()

    is_wrong = model.classify(samples) != labels
    for part in out.risk.argsort().chunk(4):
        assert abs(out.risk[part].mean() - is_wrong[part].float().mean()) < 0.05
    assert error_and_coverage(model)[0] <= 0.03
    assert "covers only inputs of known classes" in " ".join(model.summary().split())


@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")
def test_labels_that_are_numbered_as_the_outputs_get_the_same_risk():
    risks = []
    for labels in "data", "outputs":
        model = evt.attach(classifier([2, 0, 1, 4, 3]), labels=labels)
        model.fit(draw(500, 1), calibration=draw(900, 2)).set_review_rule(max_error=0.05)
        risks.append(model(draw(50, 3)[0]).risk)
    assert_same(*risks)


def test_too_few_samples_say_how_many_are_needed_and_what_holds_now():
    model = calibrated(100)
    with pytest.raises(ValueError, match=r"at least 143 calibration samples.* are 100\.") as error:
        model.set_review_rule(max_error=0.02)
    assert model.head.review_rule is None
    budget = float(str(error.value).rpartition("max_error=")[2].split()[0])
    assert model.set_review_rule(max_error=budget).head.review_rule.coverage > 0


def test_a_group_counts_as_one():
    samples, labels = draw(40, 2)
    copies = samples.repeat(30, 1) + 0.01 * torch.randn(1200, 16), labels.repeat(30)
    model = calibrated().calibrate(copies, groups=list(range(40)) * 30)
    with pytest.raises(ValueError, match="calibration groups"):
        model.set_review_rule(max_error=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either max_error= or max_review="),
        ({"max_error": 0.1, "max_review": 0.1}, "either max_error= or max_review="),
        ({"max_error": 2}, "max_error=2"),
        ({"max_error": 0.1, "confidence": 90}, "confidence=90"),
        ({"max_error": 0.1, "unknown_share": 0.1}, "go together"),
        ({"max_review": 0.1}, "go together"),
        ({"max_review": 0.1, "traffic": unknowns(50, 0) * 3}, "unknown already"),
    ],
)
def test_a_refused_call_keeps_the_rule(arguments, message):
    model = calibrated().set_review_rule(max_error=0.05)
    rule = model.head.review_rule
    with pytest.raises(ValueError, match=message):
        model.set_review_rule(**arguments)
    assert model.head.review_rule is rule


def test_unknowns_count_towards_the_reviewers_capacity():
    traffic = torch.cat([draw(950, 5)[0], unknowns(50, 6)])
    out = calibrated().set_review_rule(max_review=0.2, traffic=traffic)(traffic)
    assert int((out.unknown | out.review).sum()) == 200
    assert 0 < out.review.sum() < 200


@pytest.mark.parametrize("head", [evt.Fused, evt.GEVC])
@pytest.mark.filterwarnings("ignore::evt_torch.DataWarning")
def test_the_rule_follows_each_change_as_if_it_were_set_anew(head):
    model = calibrated(head=head()).set_review_rule(max_error=0.05)
    changes = [
        lambda: setattr(model, "alpha", 0.2),
        lambda: model.teach(draw(400, 7, [5])),
        lambda: model.calibrate(draw(1500, 8, range(6)), by_class=True),
        lambda: model.adapt(unknown=unknowns(30, 9)),
        lambda: model.forget(0),
    ]
    samples = draw(300, 3, range(6))[0]
    for change in changes:
        before = model(samples).risk
        threshold = model.head.review_rule.threshold
        change()
        anew = copy.deepcopy(model).set_review_rule(max_error=0.05)
        assert_same(model(samples)._asdict(), anew(samples)._asdict())
        assert not (
            model(samples).risk.equal(before) and model.head.review_rule.threshold == threshold
        )
    assert error_and_coverage(model, classes=range(1, 6))[0] <= 0.055
    assert model.fit(draw(500, 1)).head.review_rule is None


def test_a_rule_that_cannot_follow_says_so():
    examples = unknowns(200, 6)
    model = calibrated().set_review_rule(max_error=0.1, unknown=examples, unknown_share=0.1)
    with warns("review_rule_lapsed"):
        model.calibrate(draw(500, 8)[0])
    assert "no longer holds" in model.summary()
    assert "no longer holds" not in model.calibrate(draw(1500, 8)).summary()
    with warns("review_rule_lapsed"):
        model.adapt(unknown=examples[:30])
    assert not model.evaluate(draw(100, 3)).to_dict()["review_rule"]["holds"]


def test_the_rule_is_saved_and_reaches_every_result(tmp_path):
    model = calibrated().set_review_rule(max_error=0.03)
    samples = draw(60, 3)[0]
    expected = model(samples)
    model.save(tmp_path / "head")
    from_state = evt.attach(classifier(), labels="data")
    from_state.load_state_dict(model.state_dict())
    head = evt.load(tmp_path / "head")
    for other in (
        head,
        evt.attach(classifier(), head),
        from_state,
        pickle.loads(pickle.dumps(model)),
    ):
        assert_same((other(samples).risk, other(samples).review), (expected.risk, expected.review))
    for rows in model.predict(samples), head.predict(samples, top=2):
        rows = pickle.loads(pickle.dumps(rows))
        assert [row.review for row in rows] == expected.review.tolist()
        assert [row._asdict()["risk"] for row in rows] == pytest.approx(expected.risk.tolist())
    assert len(rows[0]) == len(evt.RankedAnswer._fields)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7")
@pytest.mark.parametrize("route", ["fullgraph", "plain", "export", "onnx"])
def test_a_graph_gives_the_risk_too(route, tmp_path):
    torch.compiler.reset()
    model = calibrated(400, evt.GEVC() if route == "onnx" else None).set_review_rule(max_error=0.05)
    samples = draw(60, 3)[0]
    if route == "onnx":
        evt.export_onnx(model, samples, tmp_path / "model.onnx")
        *_, risk, review = run_onnx(tmp_path / "model.onnx", samples).values()
    elif route == "export":
        out = torch.export.export(model, (samples,)).module()(samples)
        risk, review = out.risk, out.review
    else:
        compiled = torch.compile(model, fullgraph=route == "fullgraph", backend="aot_eager")
        compiled(samples)
        model.set_review_rule(max_error=0.08)
        risk, review = compiled(samples).risk, compiled(samples).review
    expected = model(samples)
    assert expected.review.any()
    torch.testing.assert_close((risk, review), (expected.risk, expected.review), atol=1e-3, rtol=0)


def test_an_evaluation_opens_with_what_is_accepted():
    model = calibrated().set_review_rule(
        max_error=0.08, unknown=unknowns(200, 6), unknown_share=0.1
    )
    (samples, labels), others = draw(400, 3), unknowns(100, 4)
    result = model.evaluate((samples, labels), unknown=others)
    figures = result.to_dict()

    out = model(torch.cat([samples, others]))
    is_wrong = torch.cat([model.classify(samples) != labels, torch.ones(100, dtype=torch.bool)])
    assert figures["coverage"] == pytest.approx(accepted(out).double().mean())
    assert figures["accepted_error"] == pytest.approx(is_wrong[accepted(out)].double().mean())
    by_risk = [is_wrong[out.risk <= risk].double().mean() for risk in out.risk]
    assert figures["aurc"] == pytest.approx(np.mean(by_risk))
    mix = 0.9 * accepted(out)[:400].double().mean() + 0.1 * accepted(out)[400:].double().mean()
    assert figures["acceptance"][1]["coverage"] == pytest.approx(mix)
    opening = str(result).split()
    assert opening[:4] == ["Of", "100", "known", "inputs,"]
    assert abs(int(opening[4]) - accepted(out)[:400].sum() / 4) <= 0.5


@pytest.mark.usefixtures("in_photos")
def test_the_command_line(cli):
    network = f"--model {photos.__file__}:reordered"
    fit = f"fit train -o head --calibration val {network} {photos.SIZE_FLAGS}"
    assert "can be guaranteed with these samples" in cli(f"{fit} --max-error 0.01", status=1).err
    assert not Path("head").exists()
    assert "at most 10% of the accepted" in " ".join(cli(f"{fit} --max-error 0.1").out.split())

    for part in "train", "val", "test":
        Path(part, "sky").rename(Path(part, "review"))
    cli(fit)
    cli(f"calibrate head val --max-review 0.5 --traffic test {network}")
    rows = table(cli(f"score head test --top 5 --sort-into sorted {network}").out)
    risks = {
        x: [float(row["risk"]) for row in rows if row["verdict"] == x] for x in ("known", "review")
    }
    assert len(risks["known"]) == 30
    assert max(risks["known"]) < min(risks["review"])
    assert len(list(Path("sorted/review").iterdir())) == len(risks["review"])
    assert Path("sorted/review (class)").is_dir()
    cli(f"evaluate head --known test --unknown strangers --report page.html {network}")
    assert "Of 100 known inputs, 50 are accepted, and 0.0" in Page(Path("page.html")).text


@pytest.mark.parametrize(("n_calibration", "n"), [(40, 160), (1500, 30), (1500, 2000)])
def test_the_printed_range_of_rates_is_that_of_the_test(n_calibration, n):
    model = calibrated(n_calibration)
    result = model.evaluate(draw(n, 3))
    low, high = result.to_dict()["rates_within_alpha"]
    findings = [evt.metrics.compare_with_alpha(count, n, model.head) for count in range(n // 3)]
    within = [count / n for count, finding in enumerate(findings) if finding == "within"]
    assert (low, high) == (within[0], within[-1])
    assert f"where chance gives {low:.1%} to {high:.1%}" in " ".join(str(result).split())


@pytest.mark.usefixtures("in_photos")
@pytest.mark.parametrize(
    ("network", "has_baseline"), [("in_order", True), ("other_classes", False)]
)
def test_max_softmax_is_left_out_for_logits_that_were_set_aside(network, has_baseline):
    preprocessing = evt.Preprocessing(12, 10, [0.5], [0.25])
    model = evt.attach(getattr(photos, network)(), preprocessing=preprocessing, labels="data")
    figures = model.fit("train", calibration="val").evaluate("test", "strangers").to_dict()
    assert ("max_softmax_auroc" in figures, "max_softmax_aurc" in figures) == (has_baseline,) * 2
