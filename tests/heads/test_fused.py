"""Fused equals its formula, and is the head that `attach` chooses."""

import copy

import brute_force
import numpy as np
import pytest
import torch
from networks import many_classes
from samples import (
    assert_same,
    assert_well_formed,
    blob_classifier,
    blobs,
    pictures,
    queries,
    small_cnn,
)
from scipy import linalg
from scipy.spatial.distance import cdist
from torch import nn
from torchvision import models

import evt_torch as evt
from evt_torch.detectors.fused.terms import WITH_LOGITS, WITHOUT_LOGITS


@pytest.mark.slow
@pytest.mark.parametrize(("n", "columns"), [(121, 8), (31, 40)])
@pytest.mark.parametrize("scale", [1, 1e-3, 1e3])
def test_p_values_equal_a_float64_brute_force(backend, n, columns, scale):
    (z, labels), new, linear = blobs(n, columns), queries(60, columns), blob_classifier(columns)
    weights = (x.double().numpy() for x in linear.parameters())
    p_value, row = brute_force.fused(z, labels, new, WITH_LOGITS, *weights)
    linear.weight /= scale
    verdict = evt.Fused(linear, normalize="l2", backend=backend).fit(scale * z, labels)(scale * new)
    inside = p_value > 0  # further out, the fitted tail takes over
    assert 10 < inside.sum() < 55
    np.testing.assert_allclose(verdict.p_value[inside], p_value[inside], rtol=2e-3)
    np.testing.assert_array_equal(verdict.label, np.where(p_value <= 0.05, -1, labels[row]))


@pytest.mark.parametrize(("n", "columns"), [(121, 8), (13, 40), (19, 130)])
def test_without_a_layer_it_equals_a_brute_force_too(n, columns):
    (z, labels), new = blobs(n, columns), queries(60, columns)
    p_value, _ = brute_force.fused(z, labels, new, WITHOUT_LOGITS)
    found = evt.Fused(normalize="l2").fit(z, labels)(new).p_value
    inside = p_value > 0
    assert inside.sum() > 10
    np.testing.assert_allclose(found[inside], p_value[inside], rtol=2e-3)


@pytest.mark.parametrize("columns", [130, 1100])  # the wider are multiplied in float32
def test_few_wide_rows_get_in_their_span_what_full_matrices_give(columns, monkeypatch, tmp_path):
    (z, labels), new = blobs(45, columns), queries(30, columns)
    labels[:2] = 9  # a small class, whose centre is rough
    head = evt.Fused(blob_classifier(columns)).fit(z, labels)
    assert max(x.numel() for x in head.state_dict().values()) < columns**2 / 2
    head.save(tmp_path / "head")
    assert_same(evt.load(tmp_path / "head")(new), head(new))

    monkeypatch.setattr("evt_torch.detectors.fused.mahalanobis.MOST_ROWS_FOR_SPAN", 0)
    full = evt.Fused(blob_classifier(columns)).fit(z, labels)
    assert max(x.numel() for x in full.state_dict().values()) == columns**2
    torch.testing.assert_close(head(new).score, full(new).score, rtol=1e-3, atol=1e-3)


def test_a_bank_may_outgrow_its_span_and_shrink_into_it():
    (z, labels), new = blobs(400, 130), queries(30, 130)
    head = evt.Fused().fit(z[:30], labels[:30])
    few = head(new).score
    head.partial_fit(z[30:], labels[30:])
    torch.testing.assert_close(head(new).score, evt.Fused().fit(z, labels)(new).score)
    torch.testing.assert_close(head.forget(positions=range(30, 400))(new).score, few)


def test_without_a_layer_the_label_is_the_centre_at_the_smallest_whitened_angle():
    rng = np.random.default_rng(0)
    labels, mixing = np.arange(700) % 5 * 3, rng.normal(size=(40, 40)) * np.linspace(0.1, 1, 40)
    rows = rng.normal(size=(15, 40))[labels] + rng.normal(size=(700, 40)) @ mixing
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    bank, new = rows[:400], rows[400:]
    centres = np.stack([bank[labels[:400] == label].mean(axis=0) for label in range(0, 15, 3)])
    scatter = np.cov(bank - centres[labels[:400] // 3], rowvar=False, bias=True)
    whitening = linalg.inv(linalg.sqrtm(scatter + 0.1 * np.trace(scatter) / 40 * np.eye(40)))
    whitened = ((x - centres.mean(axis=0)) @ whitening for x in (new, centres))
    expected = 3 * cdist(*whitened, "cosine").argmin(axis=1)
    head = evt.Fused().fit(bank[:300], labels[:300]).partial_fit(bank[300:], labels[300:400])
    assert head.classify(new).tolist() == expected.tolist()
    assert (expected != labels[cdist(new, bank).argmin(axis=1)]).mean() > 0.1


def test_classes_of_several_clusters_are_labelled_by_the_nearest_row():
    rng = np.random.default_rng(0)
    corners = rng.choice([-1, 1], (600, 2))
    rows, labels = corners + 0.2 * rng.normal(size=(600, 2)), (corners.prod(axis=1) > 0).astype(int)
    assert (
        evt.Fused().fit(rows[:400], labels[:400]).classify(rows[400:]).tolist()
        == labels[400:].tolist()
    )


def test_without_a_layer_a_table_is_standardised_and_learning_equals_one_fit(tmp_path):
    (z, labels), units = blobs(columns=40), np.logspace(-3, 3, 40)
    assert evt.Fused().fit(z * units, labels).fitted.normalizer.method == "standardize"
    head = evt.Fused().fit(z[labels == 0], labels[labels == 0]).partial_fit(z + 9, labels * 0 + 1)
    head.partial_fit(z[labels > 0], labels[labels > 0]).forget(1).save(tmp_path / "head")
    found, expected = evt.load(tmp_path / "head"), evt.Fused().fit(z, labels)
    new = queries(columns=40)
    torch.testing.assert_close(found(new).score, expected(new).score, rtol=2e-3, atol=2e-3)


def test_a_head_keeps_the_terms_that_it_was_fitted_with(monkeypatch):
    (z, labels), linear = blobs(), blob_classifier()
    with monkeypatch.context() as patch:
        patch.setitem(WITH_LOGITS, "low logits", (5, 1))
        head, expected = (
            evt.Fused(linear, normalize="l2").fit(z[:n], labels[:n]) for n in (99, 300)
        )
    (loaded := evt.Fused()).load_state_dict(head.state_dict())
    later = loaded.partial_fit(z[99:], labels[99:])(queries()).score
    torch.testing.assert_close(later, expected(queries()).score, rtol=2e-3, atol=2e-3)
    assert not torch.allclose(loaded.fit(z, labels)(queries()).score, later, atol=0.1)


def test_clipping_spares_an_embedding_whose_few_large_values_are_the_class():
    labels, linear = torch.arange(600) % 200, nn.Linear(200, 200, bias=False)
    z = 5 * torch.eye(200)[labels] + 0.1 * torch.randn(600, 200)
    linear.weight.data = torch.eye(200)
    assert evt.Fused(linear).fit(z, labels).fitted.matcher.logit_statistics.limits is None


def test_alpha_holds_with_fewer_rows_than_columns():
    """In-sample distances would be far too small there, and every new point would look novel."""
    head = evt.Fused(blob_classifier(512), alpha=0.1).fit(*blobs(150, 512))
    assert 0.03 < head(blobs(1000, 512, seed=4)[0]).unknown.float().mean() < 0.2


def test_huge_logits_cannot_outvote_the_neighbours():
    head = evt.Fused(blob_classifier()).fit(*blobs())
    assert head(1000 * blobs(seed=4)[0]).unknown.all()


def test_it_uses_what_the_classifier_knows():
    """Under "l2" a faint copy has the same neighbours; only the logits tell it apart."""
    z, labels = blobs(columns=40)
    head = evt.Fused(blob_classifier(40)).fit(z, labels)
    new = blobs(columns=40, seed=4)[0]
    assert head(new / 4).unknown.float().mean() > 0.9 > 0.1 > head(new).unknown.float().mean()


def test_without_labels_the_layer_supplies_the_classes():
    (z, labels), linear = blobs(), blob_classifier()
    bare, labelled = (evt.Fused(linear).fit(z, y)(queries()) for y in (None, labels))
    assert_same(bare[1:], labelled[1:])
    assert set(bare.label.tolist()) == {-1, 0}


def test_labels_may_be_numbered_otherwise_than_the_outputs():
    (z, labels), linear = blobs(), blob_classifier()
    shifted, plain = (evt.Fused(linear).fit(z, y)(queries()) for y in (labels // 3, labels))
    assert (shifted.unknown == plain.unknown).float().mean() > 0.95


@pytest.mark.parametrize("labels", [np.zeros(300), np.arange(300)], ids=["one class", "singletons"])
@pytest.mark.filterwarnings("ignore:.*the only one of their class")
def test_odd_classes(labels):
    head = evt.Fused(blob_classifier()).fit(blobs()[0], labels)
    assert_well_formed(head(queries()), 120)
    assert head(queries() + 50).unknown.all()
    assert head(blobs(seed=4)[0]).unknown.float().mean() < 0.15


def test_the_layer_is_copied_at_fit_and_otherwise_left_alone():
    linear = nn.Linear(8, 7, bias=False)
    head = evt.Fused(linear).fit(*blobs()).half()
    before = head(queries())
    assert (list(head.parameters()), linear.weight.dtype) == ([], torch.float32)
    linear.weight.data.neg_()
    assert_same(head(queries()), before)
    assert not torch.equal(head.fit(*blobs())(queries()).score, before.score)


def test_errors_name_the_remedy():
    broken = blob_classifier()
    broken.bias[0] = torch.nan
    for message, linear in {
        "8 dimensions but the linear layer takes 5": nn.Linear(5, 3),
        "has one output": nn.Linear(8, 1),
        "NaN or infinite": broken,
        r"such as resnet\.fc": small_cnn(),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            evt.Fused(linear).fit(*blobs())
    with pytest.raises(ValueError, match="needs the classifier's final layer or labels"):
        evt.Fused().fit(blobs()[0])


def test_attach_gives_it_the_final_layer():
    cnn, (images, labels), (new, _) = small_cnn().eval(), pictures(), pictures()
    expected = evt.Fused(cnn[6]).fit(cnn[:-1](images), labels)(cnn[:-1](new))
    for head in None, evt.Fused(), evt.Fused(cnn[6]):
        assert_same(evt.attach(cnn, head).fit((images, labels))(new)[2:], expected[1:])
    before_any_pass = evt.attach(cnn).head.fit(cnn[:-1](images), labels)
    assert_same(before_any_pass(cnn[:-1](new)), expected)


def test_a_copied_model_refits_on_its_own_weights():
    model, data = evt.attach(small_cnn()), pictures()
    twin = copy.deepcopy(model)
    twin.classifier[6].weight.data.neg_()
    assert_same(twin.fit(data)(data[0]), evt.attach(twin.classifier).fit(data)(data[0]))


class Misleading(nn.Module):
    """The last layer listed is not the one that makes the logits."""

    def __init__(self, final, spare):
        super().__init__()
        self.final, self.spare = final, spare

    def forward(self, x):
        x = self.final(x.flatten(1) if isinstance(self.final, nn.Linear) else x).flatten(1)
        return torch.cat([-x, x], dim=1) if x.shape[1] == 1 else x


@pytest.mark.parametrize(
    ("build", "layer", "has_linear"),
    [
        (small_cnn, None, True),
        (small_cnn, "4", True),
        (small_cnn, "0", False),
        (lambda: small_cnn()[:3], None, False),
        (models.squeezenet1_1, None, False),
        (lambda: Misleading(nn.LazyLinear(3), nn.Conv2d(1, 1, 1)), None, True),
        (lambda: Misleading(nn.Conv2d(3, 3, 32), nn.Linear(3, 3)), None, False),
        (lambda: Misleading(nn.LazyLinear(1), nn.Linear(3, 3)), None, False),
    ],
)
@pytest.mark.parametrize("labelled", [True, False])
def test_the_default_head(build, layer, has_linear, labelled):
    model, data = evt.attach(build(), layer=layer), pictures(12, side=32)
    head, model.alpha = model.head, 0.2
    model.fit(data if labelled else data[0])
    kind = evt.Fused if has_linear or labelled else evt.GEVC
    assert (type(model.head), model.head, model.alpha) == (kind, head, 0.2)
    assert bool(getattr(head, "fitted_layer", None)) == has_linear


def test_classes_that_are_no_single_clusters_get_gevc():
    centres, fine = 3 * torch.randn(30, 8), torch.arange(600) % 30
    z, network = centres[fine] + torch.randn(600, 8), nn.Identity()
    for labels, kind in (fine, evt.Fused), (fine % 2, evt.GEVC):
        assert type(evt.attach(network, output="embedding").fit((z, labels)).head) is kind


@pytest.mark.filterwarnings("ignore:.*the only one of their class")
def test_labels_that_name_single_images_are_no_classes():
    images, _ = pictures(12)
    assert type(evt.attach(small_cnn(), layer="0").fit((images, torch.arange(12))).head) is evt.GEVC


@pytest.mark.parametrize(
    "labels", [lambda y: None, lambda y: 0 * y, lambda y: y + 1, lambda y: 9 - y]
)
def test_a_few_of_many_classes_do_as_well_however_they_are_labelled(labels):
    """The rows that the layer gets wrong fall on the very classes that are to be rejected."""
    layer, z, y = many_classes(range(5), seed=0)
    known, unknown = many_classes(range(5), seed=1)[1], many_classes(range(15, 20), seed=2)[1]
    assert (layer(z).argmax(1) >= 15).any()
    heads = evt.Fused(layer).fit(z, labels(y)), evt.Fused(layer).fit(z, y), evt.GEVC().fit(z)
    ours, labelled, gevc = (evt.metrics.auroc(h(known).score, h(unknown).score) for h in heads)
    assert ours > max(labelled - 0.01, gevc)


def test_a_rare_class_stays_known_without_labels():
    layer, z, y = many_classes(range(5), seed=0)
    head = evt.Fused(layer).fit(z[:410])
    assert head.fitted.matcher.moments.classes.tolist() == y.unique().tolist()


@pytest.mark.parametrize("labels", [lambda y: None, lambda y: y + 1, lambda y: 9 - y])
def test_classes_that_arrive_one_by_one_give_the_result_of_one_fit(labels):
    layer, z, y = many_classes(range(4), seed=0)
    head, new = evt.Fused(layer, normalize="l2"), many_classes(range(6), seed=1)[1]
    for rows in torch.arange(400).split(100):
        head.partial_fit(z[rows], labels(y[rows]))
    expected = evt.Fused(layer, normalize="l2").fit(z, labels(y))
    torch.testing.assert_close(head(new).score, expected(new).score, rtol=2e-3, atol=2e-3)


def test_many_classes_are_judged_by_the_nearest_row_and_the_plain_logits():
    centres = torch.nn.functional.normalize(torch.randn(421, 64))
    layer = nn.Linear(64, 420, bias=False).requires_grad_(False)
    layer.weight.copy_(12 * centres[:420])
    labels = torch.arange(420).repeat(3)

    def rows(labels):
        return centres[labels] + 0.07 * torch.randn(len(labels), 64)

    bank, new = rows(labels), rows(torch.arange(421).repeat(2))
    head = evt.Fused(layer).fit(bank, labels)
    terms = head.explain(new).terms
    assert list(terms) == ["nearest distance", "near a decision boundary", "flat logits"]
    flat = [layer(z).double().mean(1) - layer(z).double().logsumexp(1) for z in (bank, new)]
    weight, offset = head.fitted.matcher.terms["flat logits"]
    expected = weight * nn.functional.softplus((flat[1] - flat[0].mean()) / flat[0].std() + offset)
    fitted = head.fitted
    points = fitted.normalizer(new)
    extra = fitted.matcher.extra_statistics(points, fitted.bank)
    matches = next(fitted.match(points, "torch"))
    found = fitted.each_detector()[0].scorer.terms(matches, extra, fitted.bank)
    torch.testing.assert_close(found["flat logits"], expected, atol=1e-4, rtol=1e-4)

    # In parts it is the same, and a class that the layer lacks is judged by its centre.
    parts = evt.Fused(layer).fit(bank[labels < 99], labels[labels < 99])
    parts.partial_fit(bank[labels >= 99], labels[labels >= 99])
    torch.testing.assert_close(parts(new).p_value, head(new).p_value, atol=0.01, rtol=0)
    taught = torch.full((40,), 420)
    assert head(rows(taught)).unknown.all()
    assert (head.partial_fit(rows(taught[:5]), taught[:5])(rows(taught)).label == 420).sum() > 30
