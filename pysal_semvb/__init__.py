"""Spatial error and lag models with missing responses, by variational Bayes.

The names listed in ``__all__``, and those of `pysal_semvb.datasets`, are the public interface.
"""

from . import datasets
from ._warnings import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputWarning,
    SemvbWarning,
)
from .analysis._cross_validation import compare, cross_predict, cross_validate
from .analysis._impute_frame import impute_frame
from .analysis._pool import pool
from .analysis._sensitivity import Sensitivity, sensitivity
from .analysis._summary_table import summary_table
from .estimators._error_classes import ML_Error_MAR, VB_Error_MAR, VB_Error_MNAR
from .estimators._lag_classes import ML_Lag_MAR, VB_Lag_MAR, VB_Lag_MNAR
from .inputs._priors import Priors
from .inputs.options._panel import Panel
from .inputs.options._random import Random
from .report._table_map import plot_map

__version__ = "0.4.0"
__all__ = [
    "ApproximationWarning",
    "BoundaryWarning",
    "ConvergenceWarning",
    "IdentificationWarning",
    "InputWarning",
    "ML_Error_MAR",
    "ML_Lag_MAR",
    "Panel",
    "Priors",
    "Random",
    "SemvbWarning",
    "Sensitivity",
    "VB_Error_MAR",
    "VB_Error_MNAR",
    "VB_Lag_MAR",
    "VB_Lag_MNAR",
    "compare",
    "cross_predict",
    "cross_validate",
    "datasets",
    "impute_frame",
    "plot_map",
    "pool",
    "sensitivity",
    "summary_table",
]
