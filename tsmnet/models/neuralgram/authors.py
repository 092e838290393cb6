"""Reads checkpoints of the paper's authors without running anything that is in them."""

import warnings
from pathlib import Path
from typing import Any

import torch
import yaml

from tsmnet.errors import ModelError, first_line
from tsmnet.models.base import Weights
from tsmnet.text.documents import parse_yaml

ARGS_FILE = "args.yml"
DEFAULT_WEIGHTS = "best_netA.pt"


def read_checkpoint(path: Path) -> tuple[dict[str, Any], Weights]:
    """The settings and weights of a checkpoint, named by its folder or by its `.pt`."""
    weights = path / DEFAULT_WEIGHTS if path.is_dir() else path
    return _read_settings(weights.with_name(ARGS_FILE)), _read_weights(weights)


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        # The base loader builds only strings, lists and dicts, whatever the tags ask for.
        args = parse_yaml(path.read_bytes(), yaml.BaseLoader)
        ratios = args["compress_ratios"]
        return {
            "architecture": "neuralgram",
            "strides": [int(ratio) for ratio in ratios],
            "width": int(args["ngf"]),
            "residual_blocks": int(args["n_residual_layers"]),
        }
    except OSError as error:
        raise ModelError(f"cannot read {ARGS_FILE} beside the weights: {error.strerror}") from None
    except KeyError as error:
        raise ModelError(f"{ARGS_FILE} has no {error.args[0]}") from None
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise ModelError(f"{ARGS_FILE} is damaged: {first_line(error)}") from None


def _read_weights(path: Path) -> Weights:
    if not path.is_file():
        raise ModelError(f"{path.name} is missing; name the .pt file if it is called otherwise")
    try:
        with warnings.catch_warnings(action="ignore"):
            state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # damage shows as any of a dozen types, and torch advises an unsafe load
        raise ModelError(f"{path.name} is damaged, or holds more than plain tensors") from None
    if not isinstance(state, dict) or not all(torch.is_tensor(t) for t in state.values()):
        raise ModelError(f"{path.name} is not an autoencoder's weights")
    return {str(k).removeprefix("module."): t.detach().float().numpy() for k, t in state.items()}
