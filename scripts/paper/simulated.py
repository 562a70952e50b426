"""The paper's simulated example: an unknown class beside a known class that is far from the rest.

EVM gives that lone class a wide margin, which swallows the unknown one.
"""

import argparse
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import evt_torch as evt
from evt_torch import metrics, plots
from evt_torch.plots.style import GUIDE, axes, colour
from scripts.common import command
from scripts.common.table import markdown, spread

# Mean and covariance. The paper states none; these follow its description.
KNOWN = [
    ((-3, 8), ((1, 0.3), (0.3, 1))),
    ((3, 8), ((1, -0.3), (-0.3, 1))),
    ((0, -10), ((1, 0), (0, 1))),
]
UNKNOWN = [((6, -10), ((0.5, 0), (0, 0.5)))]
PER_CLASS = 200
K = 20
PAPER = {"GPDC": 0.997, "GEVC": 0.999, "EVM": 0.853}


class Trial(NamedTuple):
    train: np.ndarray
    known: np.ndarray
    unknown: np.ndarray
    gpdc: evt.GPDC
    gevc: evt.GEVC
    evm: evt.EVM

    def auc(self, name: str) -> float:
        head = getattr(self, name.lower())
        return metrics.auroc(head(self.known).score, head(self.unknown).score)

    def shapes(self) -> list[np.ndarray]:
        """Return ξ̂ of the known and of the unknown test points."""
        return [self.gpdc.statistics(x).shape.numpy() / 2 for x in (self.known, self.unknown)]


def trial(rng: np.random.Generator) -> Trial:
    """Draw the data once, and fit the three heads on it."""
    train, known, unknown = (
        np.vstack([rng.multivariate_normal(mean, cov, PER_CLASS) for mean, cov in classes])
        for classes in (KNOWN, KNOWN, UNKNOWN)
    )
    labels = np.repeat(range(len(KNOWN)), PER_CLASS)
    gpdc = evt.GPDC(K, normalize="none").fit(train)
    gevc = evt.GEVC(normalize="none").fit(train)
    return Trial(train, known, unknown, gpdc, gevc, evt.EVM(K, normalize="none").fit(train, labels))


def draw(first: Trial) -> Figure:
    """Plot one trial's data and results."""
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    data, shapes, *boundaries = figure.subplots(1, 4)
    axes(data, "first column", "second column").set_title("Data")
    axes(shapes, "test point", r"$\hat\xi$").set_title("GPDC's shape")
    data.scatter(*first.train.T, s=4, color="0.35", label="training")
    start = 0
    for number, (name, shape) in enumerate(zip(("known", "unknown"), first.shapes(), strict=True)):
        data.scatter(*getattr(first, name).T, s=4, color=colour(number), label=name)
        shapes.scatter(start + np.arange(len(shape)), shape, s=4, color=colour(number))
        shapes.axhline((-0.5, 0)[number], **GUIDE)
        start += len(shape)
    data.legend(loc="center left", markerscale=3, edgecolor="none")
    for ax, alpha in zip(boundaries, (0.01, 0.1), strict=True):
        for head in first.gpdc, first.gevc:
            plots.boundary(head, first.train, alphas=[alpha], ax=ax).set_title("Boundaries")
    return figure


def report(arguments: argparse.Namespace) -> None:
    """Run the trials, print the table and save the figure."""
    rng = np.random.default_rng(arguments.seed)
    trials = [trial(rng) for _ in range(arguments.repeats)]
    rows = [
        {"method": name, "AUC": spread([t.auc(name) for t in trials]), "paper": str(theirs)}
        for name, theirs in PAPER.items()
    ]
    print(markdown(rows))
    known, unknown = np.array([[shape.mean() for shape in t.shapes()] for t in trials]).T
    print(f"\nMean shape: {spread(known)} for known points, {spread(unknown)} for unknown ones")
    command.save(draw(trials[0]), arguments.output)


def main(argv: list[str] | None = None) -> None:
    command.run(report, command.experiment_parser("simulated", __doc__), argv)


if __name__ == "__main__":
    main()
