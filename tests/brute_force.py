"""The methods written straight from the paper, in float64 NumPy and SciPy.

Each returns p-values and, for each query, the bank row that gives its label.
"""

import numpy as np
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist


def normalize(method, bank, queries):
    if method == "l2":
        return [x / np.linalg.norm(x, axis=1, keepdims=True) for x in (bank, queries)]
    if method == "standardize":
        return [(x - bank.mean(0)) / bank.std(0) for x in (bank, queries)]
    return bank, queries


def others(bank):
    return cdist(bank, bank) + np.diag(np.full(len(bank), np.inf))


def weibull(x):
    unit = x[x > 0] / x.max()
    logs = np.log(unit)
    shape = optimize.brentq(
        lambda a: np.average(logs, weights=unit**a) - logs.mean() - 1 / a, 0.01, 1e4
    )
    return shape, x.max() * np.mean(unit**shape) ** (1 / shape)


def hill(distances, k):
    shapes, radii = [], []
    for d in np.sort(distances, axis=1):
        shapes.append(np.mean([np.log(near / d[k]) for near in d[:k] if near > 0]))
        radii.append(d[k] * k ** shapes[-1])
    return np.array(shapes), np.array(radii)


def survival(sample, x):
    """The empirical survival function, log-linear between samples and 0 beyond them."""
    knots = np.unique(sample)
    levels = np.log([(sample >= knot).mean() for knot in knots])
    return np.exp(np.interp(x, knots, levels, right=-np.inf))


def gevc(bank, labels, queries, k=None):
    shape, scale = weibull(others(bank).min(1))
    distances = cdist(queries, bank)
    return np.exp(-((distances.min(1) / scale) ** shape)), distances.argmin(1)


def gpdc(bank, labels, queries, k):
    distances = cdist(queries, bank)
    shape, radius = map(survival, hill(others(bank), k), hill(distances, k))
    return np.minimum(1, 2 * np.minimum(shape, radius)), distances.argmin(1)


def evm_log_hazards(bank, labels, distances, k):
    margins = np.where(labels[:, None] != labels, cdist(bank, bank) / 2, np.inf)
    shape, scale = np.array([weibull(row[:k]) for row in np.sort(margins, axis=1)]).T
    return shape * np.log(distances / scale)


def evm(bank, labels, queries, k):
    own, new = (evm_log_hazards(bank, labels, d, k) for d in (others(bank), cdist(queries, bank)))
    return survival(own.min(1), new.min(1)), new.argmin(1)


def centre_statistics(unit, rows, labels, rest):
    """`rest` flags the bank rows that count: all but the point's own."""
    n, classes = len(rows), np.unique(labels)

    def scatter(flags):
        members = [rows[flags & (labels == c)] for c in classes]
        return sum(len(x) * np.cov(x.T, bias=True) for x in members) / n

    ridge = 0.1 * np.diag(scatter(np.ones(n, bool))).mean() * np.eye(len(unit))
    whitening = np.linalg.cholesky(np.linalg.inv(scatter(rest) + ridge))
    centres = np.array([rows[rest & (labels == c)].mean(0) for c in classes])
    point, centres = ((x - centres.mean(0)) @ whitening for x in (unit[None], centres))
    nearest = cdist(point, centres).min()
    return nearest, cdist(point, centres, "cosine").min(), nearest**2 - np.sum(point**2)


def logit_statistics(point, bank, labels, weight, bias):
    classes, median = np.unique(labels), np.median(bank, axis=0)
    limit = np.quantile(abs(bank - median), 0.98, method="inverted_cdf")
    point = point.clip(median - limit, median + limit)
    logits = (weight @ point + bias)[classes]
    top = classes[logits.argmax()]
    boundaries = [
        (logits.max() - logit) / np.linalg.norm(weight[top] - weight[c])
        for c, logit in zip(classes, logits, strict=True)
        if c != top
    ]
    margin = np.mean(boundaries) / np.linalg.norm(point - bank.mean(0))
    energy = special.logsumexp(logits)
    return np.negative([margin, energy, energy - logits.mean(), stats.zscore(logits).max()])


def fused_terms(bank, labels, queries, terms, *layer):
    """Of the bank's rows and the queries, under "l2". Leaving a row out is a real refit."""

    def statistics(point, rest):
        rows, (unit,) = normalize("l2", bank, point[None])
        nearest, centres = cdist([unit], rows[rest]), centre_statistics(unit, rows, labels, rest)
        logits = logit_statistics(point, bank, labels, *layer) if layer else ()
        return nearest.min(), *centres, *logits

    index, (weights, offsets) = np.arange(len(bank)), np.transpose(list(terms.values()))
    own = np.array([statistics(bank[i], index != i) for i in index])
    new = np.array([statistics(point, index >= 0) for point in queries])
    shifted = ((x - own.mean(0)) / own.std(0, ddof=1) + offsets for x in (own, new))
    return [np.logaddexp(0, t) * weights for t in shifted]


def fused(bank, labels, queries, *rest):
    sums = (terms.sum(1) for terms in fused_terms(bank, labels, queries, *rest))
    return survival(*sums), cdist(*normalize("l2", queries, bank)).argmin(1)


METHODS = {"GEVC": gevc, "GPDC": gpdc, "EVM": evm}
