"""Checks that stored weights are the ones that a network needs."""

from collections.abc import Mapping, Sequence

import numpy as np

from tsmnet.errors import ModelError
from tsmnet.models.base import Weights


def check_weights(weights: Weights, shapes: Mapping[str, Sequence[int]]) -> None:
    problem = "the weights do not fit the configuration"
    for name, shape in shapes.items():
        if name not in weights:
            raise ModelError(f"{problem}: {name} is missing")
        if weights[name].shape != tuple(shape):
            raise ModelError(f"{problem}: {name} is {weights[name].shape}, not {tuple(shape)}")
        if not np.isfinite(weights[name]).all():
            raise ModelError(f"{name} holds NaN or infinite values")
    if unexpected := sorted(weights.keys() - shapes.keys()):
        raise ModelError(f"{problem}: {unexpected[0]} has no place in the network")
