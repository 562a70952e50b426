"""The paper's thyroid experiment: fit on healthy patients, and find the sick ones."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM
from tqdm.auto import trange

import evt_torch as evt
from evt_torch import metrics, plots
from evt_torch.plots.style import GUIDE, axes, colour
from scripts.common import command, uci
from scripts.common.table import markdown, spread

KS = (16, 64, 160, 321, 642)  # the paper's 0.25%, 1%, 2.5%, 5% and 10% of the training rows
GAMMAS = (0.05, 0.5, 5)  # the first is about scikit-learn's default
NU = 0.05
DRAWN = ("GPDC, k = 64", "GEVC", "One-Class SVM, γ = 0.5")

Scores = dict[str, list[np.ndarray]]
"""Each method's scores of the healthy and of the sick test patients."""


def trial(healthy: np.ndarray, sick: np.ndarray, rng: np.random.Generator) -> Scores:
    """Hold out as many healthy patients as there are sick, and score both with every method."""
    held_out, train = np.split(rng.permutation(healthy), [len(sick)])
    heads: dict[str, evt.Head] = {f"GPDC, k = {k}": evt.GPDC(k) for k in KS}
    heads |= {"GPDC, default k": evt.GPDC(), "GEVC": evt.GEVC()}
    scores = {}
    for name, head in heads.items():
        head.fit(train, progress=False)
        scores[name] = [head(rows).score.numpy() for rows in (held_out, sick)]
    for gamma in GAMMAS:
        svm = make_pipeline(StandardScaler(), OneClassSVM(gamma=gamma, nu=NU)).fit(train)
        scores[f"One-Class SVM, γ = {gamma}"] = [-svm.score_samples(x) for x in (held_out, sick)]
    return scores


def draw(first: Scores, aucs: dict[str, list[float]]) -> Figure:
    """Plot the ROC curves of the first split, and GPDC's mean AUC against k."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name in DRAWN:
        plots.roc(*first[name], label=name, ax=left).set_title("First split")
    by_k = np.array([aucs[f"GPDC, k = {k}"] for k in KS])
    axes(right, "neighbours k", "AUC").set(title="Mean and deviation over splits", xscale="log")
    right.errorbar(KS, by_k.mean(1), by_k.std(1), marker="o", color=colour(1), label="GPDC")
    right.axhline(float(np.mean(aucs["GEVC"])), **GUIDE, label="GEVC")
    right.set_xticks(KS, map(str, KS))
    right.minorticks_off()
    right.legend(edgecolor="none")
    return figure


def report(arguments: argparse.Namespace) -> None:
    healthy, sick = uci.thyroid(arguments)
    rng = np.random.default_rng(arguments.seed)
    trials = [trial(healthy, sick, rng) for _ in trange(arguments.repeats, disable=None)]
    aucs = {name: [metrics.auroc(*scores[name]) for scores in trials] for name in trials[0]}
    print(markdown([{"method": name, "AUC": spread(areas)} for name, areas in aucs.items()]))
    command.save(draw(trials[0], aucs), arguments.output)


def main(argv: list[str] | None = None) -> None:
    command.run(report, uci.experiment_parser("thyroid", __doc__), argv)


if __name__ == "__main__":
    main()
