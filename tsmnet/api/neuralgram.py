"""The paper's latent, called as its authors' class is."""

from typing import TYPE_CHECKING, cast

from tsmnet.api.arguments import Device, ModelName, Samples, as_audio, as_floats, like
from tsmnet.errors import ModelError, UsageError
from tsmnet.models.loading import load_model

if TYPE_CHECKING:
    from tsmnet.models.neuralgram.model import NeuralgramModel


class Neuralgram:
    """The latent of the paper's autoencoder, for float audio at the model's rate (22,050 Hz).

    Args:
        model: A model folder, or a checkpoint of the paper's authors.
        device: The default takes a GPU if one works.

    Raises:
        TsmnetError: The model is of another architecture, or an array has the wrong shape.
    """

    def __init__(self, model: ModelName, device: Device = None) -> None:
        loaded = load_model(model, device)
        if loaded.config.architecture != "neuralgram":
            raise ModelError(f"{model}: only the paper's architecture has a Neuralgram")
        self._model = cast("NeuralgramModel", loaded)

    def __call__(self, audio: Samples) -> Samples:
        """(channels, samples) or (samples,) -> (channels, features, frames)."""
        return like(audio, self._model.encode(as_audio(audio)).cpu().numpy())

    def inverse(self, neuralgram: Samples) -> Samples:
        """(channels, features, frames) -> (channels, samples)."""
        import torch

        latent = as_floats(neuralgram, "a Neuralgram")
        features = self._model.config.features
        if latent.ndim != 3 or latent.shape[1] != features or not latent.size:
            raise UsageError(f"a Neuralgram is (channels, {features}, frames), not {latent.shape}")
        return like(neuralgram, self._model.decode(torch.tensor(latent)))
