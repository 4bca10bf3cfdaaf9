"""What a test needs to build a model from arrays, with nothing from the package's inputs."""

import numpy as np

from pysal_semvb.parameters._parameter import Affine, Parameter, Stage
from pysal_semvb.record._fit import Run, Tuning


def coefficients(names, sd, key="beta", stage=Stage.COEFFICIENTS):
    """Coefficients that users get as they are, with independent N(0, sd²) priors."""
    identity, zeros = np.eye(len(names)), np.zeros(len(names))
    maps = Affine(identity, zeros), Affine(identity / sd, zeros)
    return Parameter(key, tuple(names), *maps, stage, (key, "coefficient"))


def run(**tuning):
    return Run(Tuning(**tuning), 1e-7, 0.95, np.random.default_rng(0), lambda: None)
