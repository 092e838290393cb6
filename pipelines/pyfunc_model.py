"""Copied into each registered version, so it may use only tsmnet's public names."""

from typing import Any

import numpy as np
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from tsmnet import Stretcher


class StretchPyfunc(PythonModel):
    def load_context(self, context: Any) -> None:
        self.stretcher = Stretcher(context.artifacts["model"])

    # Unannotated, because MLflow would take annotations for a schema and convert the audio.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        params = params or {}
        audio = np.asarray(model_input)
        return self.stretcher(audio, params.get("speed", 1.0), params.get("sample_rate", 22050))


set_model(StretchPyfunc())
