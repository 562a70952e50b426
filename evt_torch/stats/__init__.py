"""Statistics on tensors, which know nothing of banks or networks and keep their input's device."""

from .distribution import EmpiricalDistribution
from .extremes import (
    Quantiles,
    ball_radius,
    fit_gpd,
    fit_upper_tail,
    fit_weibull,
    gpd_log_survival,
    hill_shape,
    tail_quantiles,
    weibull_log_hazard,
    weibull_quantiles,
)
from .intervals import auroc_interval, binomial_p_value, wilson_interval
from .label_matching import LabelMatch, check_accuracy, extend_match, match_labels
from .p_values import (
    conformal_p_value,
    count_at_least,
    count_below,
    interpolated_log_survival,
    weight_from,
)

__all__ = [
    "EmpiricalDistribution",
    "LabelMatch",
    "Quantiles",
    "auroc_interval",
    "ball_radius",
    "binomial_p_value",
    "check_accuracy",
    "conformal_p_value",
    "count_at_least",
    "count_below",
    "extend_match",
    "fit_gpd",
    "fit_upper_tail",
    "fit_weibull",
    "gpd_log_survival",
    "hill_shape",
    "interpolated_log_survival",
    "match_labels",
    "tail_quantiles",
    "weibull_log_hazard",
    "weibull_quantiles",
    "weight_from",
    "wilson_interval",
]
