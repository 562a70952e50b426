"""The OLETTER protocol: 15 letters are known, and the other 11 join the test set one by one.

Every method rejects below the threshold δ = openness / 2. EVM compares its inclusion Ψ with δ,
and the others their p-value.
"""

import argparse
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.svm import OneClassSVM
from tqdm.auto import trange

import evt_torch as evt
from evt_torch import metrics
from evt_torch.plots.style import axes, colour, percent
from evt_torch.stats import conformal_p_value, count_at_least
from scripts.common import command, uci
from scripts.common.table import markdown, spread

TRAINING_ROWS = 15_000
KNOWN = 15
LETTERS = 26
OPENNESS = [metrics.openness(KNOWN, added) for added in range(LETTERS - KNOWN + 1)]
TABULATED = (0, 3, 7, 11)
GAMMAS = (0.003, 0.01, 0.03, 0.1, 0.3)
NU = 0.1


class Answers(NamedTuple):
    """A method's closed-set label for each test row, and the value that it compares with δ."""

    label: np.ndarray
    support: np.ndarray


def ask(head: evt.Head, test: np.ndarray) -> Answers:
    support = head.inclusion(test) if isinstance(head, evt.EVM) else head(test).p_value
    return Answers(head.classify(test).numpy(), support.numpy())


def ask_svms(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> Answers:
    """Fit an SVM per class. A fifth of the known rows picks γ, and gives the p-values."""
    held = np.arange(len(train)) % 5 == 0

    def fit(gamma: float) -> list[OneClassSVM]:
        members = (train[~held & (labels == label)] for label in range(KNOWN))
        return [OneClassSVM(gamma=gamma, nu=NU).fit(rows) for rows in members]

    def likeness(svms: list[OneClassSVM], rows: np.ndarray) -> np.ndarray:
        """Return how like each class each row is: 1 on its boundary, and 0 far from it."""
        return np.stack([svm.score_samples(rows) / svm.offset_ for svm in svms], axis=1)

    def accuracy(svms: list[OneClassSVM]) -> float:
        return float((likeness(svms, train[held]).argmax(1) == labels[held]).mean())

    svms = max(map(fit, GAMMAS), key=accuracy)
    reference, new = (-torch.tensor(likeness(svms, rows)) for rows in (train[held], test))
    p_value = conformal_p_value(new.amin(1), *count_at_least(reference.amin(1)))
    return Answers(new.argmin(1).numpy(), p_value.numpy())


def f_measures(answers: Answers, places: np.ndarray) -> list[float]:
    """Return F at each openness. `places` are the test rows' classes, in order of joining."""
    true = np.where(places < KNOWN, places, -1)
    found = []
    for added, openness in enumerate(OPENNESS):
        present = places < KNOWN + added
        predicted = np.where(answers.support < openness / 2, -1, answers.label)
        found.append(metrics.f_measure(predicted[present], true[present]))
    return found


def trial(
    rows: np.ndarray, classes: np.ndarray, rng: np.random.Generator
) -> dict[str, list[float]]:
    """Draw an order of the letters, and return each method's F-measure at each openness."""
    places = rng.permutation(LETTERS)[classes]
    seen = np.flatnonzero(places[:TRAINING_ROWS] < KNOWN)
    train = rows[seen]
    labels = places[seen]
    test = rows[TRAINING_ROWS:]
    heads = (
        evt.GPDC(22, normalize="none"),
        evt.GEVC(normalize="none"),
        evt.EVM(75, normalize="none"),
    )
    answers = {type(h).__name__: ask(h.fit(train, labels, progress=False), test) for h in heads}
    answers["One-Class SVM"] = ask_svms(train, labels, test)
    return {name: f_measures(found, places[TRAINING_ROWS:]) for name, found in answers.items()}


def draw(results: dict[str, np.ndarray]) -> Figure:
    """Plot each method's F-measure against the openness."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    ax = axes(figure.subplots(), "openness", "open-set F-measure")
    for number, (name, f) in enumerate(results.items(), start=1):
        mean = f.mean(0)
        deviation = f.std(0)
        shade = colour(number)
        ax.plot(OPENNESS, mean, marker=".", color=shade, label=name)
        ax.fill_between(OPENNESS, mean - deviation, mean + deviation, color=shade, alpha=0.15, lw=0)
    ax.xaxis.set_major_formatter(percent)
    ax.legend(edgecolor="none")
    return figure


def report(arguments: argparse.Namespace) -> None:
    """Run the trials, print the table and save the figure."""
    rows, classes = uci.letters(arguments)
    rng = np.random.default_rng(arguments.seed)
    trials = [trial(rows, classes, rng) for _ in trange(arguments.repeats, disable=None)]
    results = {name: np.array([found[name] for found in trials]) for name in trials[0]}
    table = [
        {"F at openness": name} | {f"{OPENNESS[i]:.1%}": spread(f[:, i]) for i in TABULATED}
        for name, f in results.items()
    ]
    print(markdown(table))
    command.save(draw(results), arguments.output)


def main(argv: list[str] | None = None) -> None:
    command.run(report, uci.experiment_parser("oletter", __doc__), argv)


if __name__ == "__main__":
    main()
