"""`evaluate(baselines=True)` against pytorch-ood, and whose labels an evaluation scores."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_parts import Page
from pytorch_ood import detector as ood
from pytorch_ood.metrics import OODMetrics
from samples import blob_classifier, blobs
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import nn
from warned import warns

import evt_torch as evt

KEYS = ["msp", "max_logit", "energy", "knn", "mahalanobis", "gevc", "gpdc"]


class Task:
    """Overlapping classes behind a ReLU, with a dead channel and a fitted linear layer."""

    def __init__(self, seed=0, width=40, n=400):
        self.generator = torch.Generator().manual_seed(seed)
        self.means = 0.4 * torch.randn(6, width, generator=self.generator)
        self.train, self.labels = self.draw(n, range(4))
        self.known, self.known_labels = self.draw(200, range(4))
        self.unknown = {"near": self.draw(120, [4, 5])[0], "far": 1.3 * self.draw(80, [5])[0]}
        self.linear = nn.Linear(width, 4).requires_grad_(False)
        means = torch.stack([self.train[self.labels == x].mean(dim=0) for x in range(4)])
        self.linear.weight.copy_(2 * means)
        self.linear.bias.copy_(-means.square().sum(dim=1))

    def draw(self, n, classes):
        labels = torch.tensor(list(classes)).repeat(n)[:n]
        noise = torch.randn(n, self.means.shape[1], generator=self.generator)
        embeddings = (1 + self.means[labels] + noise).relu()
        embeddings[:, 0] = 0
        return embeddings, labels

    def evaluate(self, head):
        return head.evaluate(self.known, self.known_labels, unknown=self.unknown, baselines=True)

    def evaluate_attached(self, head, *after_linear):
        network = nn.Sequential(nn.Identity(), self.linear, *after_linear)
        model = evt.attach(network, head, labels="data").fit((self.train, self.labels))
        return model.evaluate((self.known, self.known_labels), self.unknown, baselines=True)

    def independent_scores(self, normalize="l2"):
        knn = ood.KNN(None).fit_features(self.train, self.labels)
        mahalanobis = ood.Mahalanobis(None).fit_features(self.train, self.labels)
        gevc = evt.GEVC(normalize=normalize).fit(self.train)
        gpdc = evt.GPDC(normalize=normalize).fit(self.train)
        return {
            "msp": lambda z: ood.MaxSoftmax.score(self.linear(z)),
            "max_logit": lambda z: ood.MaxLogit.score(self.linear(z)),
            "energy": lambda z: ood.EnergyBased.score(self.linear(z)),
            "knn": knn.predict_features,
            "mahalanobis": mahalanobis.predict_features,
            "gevc": lambda z: gevc(z).score,
            "gpdc": lambda z: gpdc(z).score,
        }

    @property
    def classifier_correct(self):
        return self.linear(self.known).argmax(dim=1) == self.known_labels


def by_pytorch_ood(known, unknown):
    found = OODMetrics()
    labels = torch.cat([torch.zeros(len(known)), -torch.ones(len(unknown))]).long()
    found.update(torch.cat([known, unknown]), labels)
    theirs = found.compute()
    # Their AUPR joins the curve's points by lines. Ours is scikit-learn's average precision.
    aupr = average_precision_score(labels < 0, torch.cat([known, unknown]))
    return {"auroc": theirs["AUROC"], "fpr95_knowns_rejected": theirs["FPR95TPR"], "aupr": aupr}


@pytest.mark.parametrize("normalize", ["l2", "standardize", "none"])
def test_each_baseline_agrees_with_pytorch_ood_on_each_set(normalize):
    task = Task(seed=len(normalize))
    head = evt.Fused(task.linear, normalize=normalize).fit(task.train, task.labels)
    found = task.evaluate(head).to_dict()["baselines"]
    assert list(found) == KEYS
    for key, score in task.independent_scores(normalize).items():
        known = score(task.known)
        pairs = [(found[key]["sets"][name], score(z)) for name, z in task.unknown.items()]
        pairs.append((found[key], score(torch.cat(list(task.unknown.values())))))
        for ours, unknown in pairs:
            expected = by_pytorch_ood(known, unknown)
            # OSCR is the chance that a known sample is right and scores below an unknown one.
            wins = (known[:, None] < unknown) + 0.5 * (known[:, None] == unknown)
            expected["oscr"] = float((wins * task.classifier_correct[:, None]).mean())
            assert {name: ours[name] for name in expected} == pytest.approx(expected, abs=2e-4), key


def test_the_heads_own_settings_and_adaptation_do_not_reach_the_baselines():
    task = Task()
    plain = evt.GEVC().fit(task.train, task.labels)
    other = evt.GPDC(k=4, per_class=True).fit(task.train, task.labels)
    other.adapt(unknown=task.draw(30, [4])[0])
    before = other(task.known).score
    expected, found = (task.evaluate(head).to_dict() for head in (plain, other))
    for key in "knn", "mahalanobis", "gevc", "gpdc":
        assert found["baselines"][key]["auroc"] == expected["baselines"][key]["auroc"]
    assert expected["baselines"]["gevc"]["auroc"] == expected["auroc"]
    assert torch.equal(other(task.known).score, before)


def test_an_attached_head_without_the_layer_uses_the_networks_logits():
    task = Task()
    bare = task.evaluate(evt.Fused(task.linear).fit(task.train, task.labels)).to_dict()
    attached = task.evaluate_attached(evt.GEVC()).to_dict()
    for key in KEYS:
        assert attached["baselines"][key]["oscr"] == pytest.approx(
            bare["baselines"][key]["oscr"], abs=1e-4
        )
    assert attached["labels_from"] == "logits"
    assert attached["classifier_accuracy"] == attached["accuracy"] == bare["classifier_accuracy"]


@pytest.mark.parametrize("ending", [nn.Softmax(dim=1), nn.LogSoftmax(dim=1)])
def test_energy_is_never_taken_from_probabilities(ending):
    task = Task()
    expected = task.evaluate_attached(evt.GEVC()).to_dict()["baselines"]
    with_layer = task.evaluate_attached(evt.Fused(), ending).to_dict()["baselines"]
    assert with_layer["energy"]["auroc"] == pytest.approx(expected["energy"]["auroc"], abs=1e-4)
    without = task.evaluate_attached(evt.GEVC(), ending).to_dict()
    assert list(without["baselines_left_out"]) == ["max_logit", "energy"]
    assert without["baselines"]["msp"]["auroc"] == pytest.approx(expected["msp"]["auroc"], abs=1e-3)


def test_a_single_logit_gives_max_softmax_alone():
    task = Task()
    task.labels, task.known_labels = task.labels.clamp(max=1), task.known_labels.clamp(max=1)
    means = torch.stack([task.train[task.labels == x].mean(dim=0) for x in (0, 1)])
    task.linear = nn.Linear(40, 1).requires_grad_(False)
    task.linear.weight.copy_(means.diff(dim=0))
    task.linear.bias.copy_(-means.square().sum(dim=1).diff() / 2)
    figures = task.evaluate_attached(evt.GEVC()).to_dict()
    assert list(figures["baselines_left_out"]) == ["max_logit", "energy"]
    sureness = task.linear(torch.cat([task.known, *task.unknown.values()])).abs()
    expected = roc_auc_score(np.arange(len(sureness)) < len(task.known), sureness)
    assert figures["baselines"]["msp"]["auroc"] == pytest.approx(expected, abs=1e-4)


def test_what_cannot_be_computed_is_named_with_its_reason():
    task = Task(n=30)
    result = evt.GEVC().fit(task.train).evaluate(task.known, unknown=task.unknown, baselines=True)
    figures = result.to_dict()
    assert list(figures["baselines"]) == ["mahalanobis", "gevc", "gpdc"]
    assert "oscr" not in figures["baselines"]["gevc"]
    assert figures["baselines_fitted_on"] == {"samples": 30, "classes": 1}
    text = " ".join(str(result).split())
    assert "max softmax, max logit, energy (there are no logits" in text
    assert "KNN (it needs 50 fitted samples, and there are 30)" in text


def test_baselines_are_only_given_when_asked_for_and_need_unknowns():
    task = Task()
    head = evt.GEVC().fit(task.train)
    assert "baselines" not in head.evaluate(task.known, unknown=task.unknown).to_dict()
    with warns("baselines_without_unknowns"):
        assert "baselines" not in head.evaluate(task.known, baselines=True).to_dict()


def test_a_bare_head_says_whose_labels_it_scores():
    task = Task()
    result = task.evaluate(evt.Fused(task.linear).fit(task.train, task.labels))
    figures = result.to_dict()
    nearest = torch.cdist(*map(nn.functional.normalize, (task.known, task.train))).argmin(dim=1)
    by_neighbour = float((task.labels[nearest] == task.known_labels).double().mean())
    by_classifier = float(task.classifier_correct.double().mean())
    assert by_classifier > by_neighbour + 0.05
    assert figures["labels_from"] == "nearest sample"
    assert [figures["accuracy"], figures["classifier_accuracy"]] == [by_neighbour, by_classifier]
    assert f"The classifier's own labels have {by_classifier:.1%}" in " ".join(str(result).split())
    assert figures["max_softmax_aurc"] == figures["baselines"]["msp"]["aurc"]

    without_layer = task.evaluate(evt.Fused().fit(task.train, task.labels)).to_dict()
    assert without_layer["labels_from"] == "class means"
    assert "classifier_accuracy" not in without_layer


def test_the_classifiers_accuracy_follows_its_numbering_and_leaves_out_taught_classes():
    task = Task()
    by_classifier = float(task.classifier_correct.double().mean())
    names = np.array(["d", "a", "c", "b"])
    head = evt.Fused(task.linear).fit(task.train, names[task.labels])
    figures = head.evaluate(task.known, names[task.known_labels]).to_dict()
    assert figures["classifier_accuracy"] == by_classifier

    model = evt.attach(nn.Sequential(nn.Identity(), blob_classifier()), labels="data")
    z, labels = (torch.tensor(x) for x in blobs())
    new = z[:100].float() + 20
    model.fit((z.float(), labels)).partial_fit((new[:50], torch.full((50,), 9)))
    known = torch.cat([z[:150].float(), new[50:]]), torch.cat([labels[:150], torch.full((50,), 9)])
    figures = model.evaluate(known).to_dict()
    assert [figures["accuracy"], figures["classifier_accuracy"]] == [1, 0.75]


def test_the_command_line_gives_the_table_in_every_form(cli):
    task = Task()
    head = evt.Fused(task.linear).fit(task.train, task.labels)
    head.save("head")
    np.savez("known.npz", embeddings=task.known, labels=task.known_labels)
    np.save("<near>.npy", task.unknown["near"])
    line = "evaluate head --known known.npz --unknown <near>.npy --baselines"
    figures = json.loads(cli(f"{line} --json --report page.html").out)
    knn = task.independent_scores()["knn"]
    scores = torch.cat([knn(task.known), knn(task.unknown["near"])])
    expected = roc_auc_score(np.arange(len(scores)) >= len(task.known), scores)
    assert figures["baselines"]["knn"]["auroc"] == pytest.approx(expected, abs=1e-4)
    page = Page(Path("page.html"))
    assert f"KNN{expected:.1%}" in page.text
    assert "near" not in dict(page.tags)

    text = cli(f"{line} --report table.md").out
    markdown = Path("table.md").read_text("utf-8")
    assert text.endswith(markdown)
    rows = [[cell.strip() for cell in x.split("|")] for x in markdown.split("\n") if "|" in x]
    assert len(rows) == 3 + len(KEYS)
    assert rows[6][1:3] == ["KNN", f"{expected:.1%}"]
