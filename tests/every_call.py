"""Each kind of network, and every call of a model on it. Run them in a copy of the photos."""

import photos

import evt_torch as evt

PREPROCESSING = evt.Preprocessing(12, 10, [0.5], [0.25])
KINDS = {
    "classifier": lambda: (photos.in_order(), {}),
    "many outputs": lambda: (photos.many_outputs(), {}),
    "other classes": lambda: (photos.other_classes(), {}),
    "features": lambda: (photos.features(), {"output": "embedding"}),
    "chosen layers": lambda: (photos.staged_classifier(), {"layer": "auto"}),
    "listed layers": lambda: (photos.staged_classifier(), {"layer": ["1:std", "last"]}),
    "two networks": lambda: ([photos.staged_classifier(), photos.other_staged()], {}),
}


def attached(kind, device, head=None):
    network, options = KINDS[kind]()
    options |= {"preprocessing": PREPROCESSING, "labels": "data", "device": device}
    return evt.attach(network, head, **options)


def fitted(kind, device, head=None):
    return attached(kind, device, head).fit("train", calibration="val")


def results_of_every_call(model):
    model.calibrate("val", by_class=True).set_review_rule(max_error=0.4).teach("new")
    model.adapt(unknown="strangers", traffic="test")
    model.reset_adaptation("traffic").forget("sky").partial_fit("new_test")
    figures = model.evaluate("new_test", unknown="strangers", baselines=True)
    figures.save_report("report.html")
    candidates = model.reset_adaptation().find_candidates(["test", "strangers"])
    rows = model.predict("test", top=2)
    tensors = *model("test"), model.classify("test"), model.audit().score, model.discover("test")
    assert all(x.device == model.head.device for x in tensors)
    assert "Fused" in model.summary()
    return {
        "tensors": tensors,
        "neighbours": model.explain("test").distance,
        "p-values": [row.p_value for row in rows],
        "risks": [row.risk for row in rows],
        "groups": len(candidates.groups),
        "auroc": figures.to_dict()["auroc"],
        "baselines": {key: x["auroc"] for key, x in figures.to_dict()["baselines"].items()},
        "threshold": model.head.threshold,
    }
