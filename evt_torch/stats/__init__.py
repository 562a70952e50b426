"""Pure, batched tensor functions. They hold no state and keep their input's device."""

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
from .p_values import conformal_p_value, count_at_least, count_below, interpolated_log_survival

__all__ = [
    "Quantiles",
    "auroc_interval",
    "ball_radius",
    "binomial_p_value",
    "conformal_p_value",
    "count_at_least",
    "count_below",
    "fit_gpd",
    "fit_upper_tail",
    "fit_weibull",
    "gpd_log_survival",
    "hill_shape",
    "interpolated_log_survival",
    "tail_quantiles",
    "weibull_log_hazard",
    "weibull_quantiles",
    "wilson_interval",
]
