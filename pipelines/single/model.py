"""The model for work in this process."""

import warnings

from pipelines.console import note
from pipelines.environment import Device, is_submitted_job
from pipelines.tracking.model_source import device_for, is_for_library, resolve_model
from tsmnet.models.base import StretchModel
from tsmnet.models.loading import load_model


def loaded_model(name: str | None, device: Device) -> StretchModel:
    model = load_model(name, "cpu") if is_for_library(name) else resolve_model(name).load("cpu")
    device = device_for([model], device)
    # A submitted job has reserved no GPU, whichever it can see.
    if device == "cpu" or (device == "auto" and is_submitted_job()):
        return model
    from tsmnet.models.devices import choose_device

    with warnings.catch_warnings(record=True) as caught:
        chosen = choose_device("cuda" if device == "gpu" else None)
    for warning in caught:
        note(f"warning: {warning.message}")
    return model if chosen.type == "cpu" else type(model)(model.config, model.weights, str(chosen))
