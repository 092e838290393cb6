"""The hybrid in torch, for training: the twin of `model`. A test holds the two equal."""

from collections.abc import Sequence

from torch import Tensor, nn

from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.models.hybrid.features import FeatureExtractor
from tsmnet.models.hybrid.network_torch import BandNetwork
from tsmnet.models.hybrid.passes_torch import blend, refine
from tsmnet.models.hybrid.renderings import RenderedBlock
from tsmnet.models.hybrid.stereo_torch import restore_stereo_image


class HybridModule(nn.Module):
    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        self.config = config
        gate, *refiners = (
            BandNetwork(network, inputs=inputs, outputs=outputs, width=config.width)
            for network, inputs, outputs in config.networks.values()
        )
        self.gate = gate
        self.refiners = nn.ModuleList(refiners)

    def forward(self, batch: Sequence[RenderedBlock]) -> tuple[Tensor, Tensor]:
        """Blocks of one shape -> (batch, channels, samples), and the gate's logits."""
        extractors = [FeatureExtractor(rendered, self.config.survey) for rendered in batch]
        audio, shares, logits = blend(extractors, self.gate)
        for network in self.refiners:
            assert isinstance(network, BandNetwork)
            audio = refine(audio, extractors, shares, network)
        if audio.shape[1] > 1:
            audio = restore_stereo_image(audio, batch)
        return audio, logits
