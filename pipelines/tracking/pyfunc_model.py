"""Copied into each registered version, so it may use only tsmnet's public names."""

import base64
import io
from typing import Any

import numpy as np
import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from tsmnet import Stretcher, stretch_file


class StretchPyfunc(PythonModel):
    """Takes one sound or several clips. Each is samples, a file's bytes, or those in base64."""

    def load_context(self, context: Any) -> None:
        self.folder = context.artifacts["model"]
        self.stretcher = Stretcher(self.folder)

    # MLflow enforces or warns about any wider hint, and none that it knows fits every input.
    def predict(
        self, context: Any, model_input: np.ndarray, params: dict[str, Any] | None = None
    ) -> Any:
        if isinstance(model_input, pd.DataFrame) and model_input.dtypes.iloc[0].kind != "f":
            return [self._stretch(one, **params or {}) for one in model_input.iloc[:, 0]]
        if not isinstance(model_input, pd.DataFrame) and _is_several(model_input):
            return [self._stretch(one, **params or {}) for one in model_input]
        return self._stretch(model_input, **params or {})

    def _stretch(
        self, clip: Any, speed: float = 1.0, sample_rate: int = 0, pitch: float = 0.0
    ) -> np.ndarray | bytes:
        if not isinstance(clip, str | bytes):
            samples = clip if isinstance(clip, np.ndarray) else np.asarray(clip, float)
            return self.stretcher(samples, speed, sample_rate or None, pitch=pitch)
        source = io.BytesIO(base64.b64decode(clip) if isinstance(clip, str) else clip)
        stretch_file(source, output := io.BytesIO(), speed, pitch=pitch, model=self.folder)
        return output.getvalue()


def _is_several(given: Any) -> bool:
    """Lists of numbers, all of one length, are one sound's channels, as an array's rows are."""
    if isinstance(given, str | bytes):
        return False
    if isinstance(given, np.ndarray) and given.dtype.kind not in "OSU":
        return given.ndim > 2
    if all(isinstance(item, list) and item and np.isscalar(item[0]) for item in given):
        return len(set(map(len, given))) > 1
    return any(hasattr(item, "__len__") for item in given)


set_model(StretchPyfunc())
