"""Copied into each registered version, so it may use only tsmnet's public names."""

from typing import Any

import numpy as np
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from tsmnet import Stretcher


class StretchPyfunc(PythonModel):
    def load_context(self, context: Any) -> None:
        self.stretcher = Stretcher(context.artifacts["model"])

    def predict(
        self, context: Any, model_input: np.ndarray, params: dict[str, Any] | None = None
    ) -> np.ndarray:
        params = params or {}
        audio = np.asarray(model_input)
        return self.stretcher(audio, params.get("speed", 1.0), params.get("sample_rate", 22050))


set_model(StretchPyfunc())
