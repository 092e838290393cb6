"""The hybrid as a stretcher: renderings in order on one thread, blocks of repairs on the rest."""

import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tsmnet.arrays import Audio
from tsmnet.dsp.stft import scaled
from tsmnet.dsp.timeline import Timeline
from tsmnet.models.base import Weights
from tsmnet.models.hybrid import stereo
from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.models.hybrid.features import FeatureExtractor
from tsmnet.models.hybrid.network import BandNetwork
from tsmnet.models.hybrid.passes import blend, refine
from tsmnet.models.hybrid.renderings import RenderedBlock, Renderings
from tsmnet.models.timeline_model import TimelineModel
from tsmnet.models.weights import check_weights
from tsmnet.utils.threads import usable_threads

GRID = 2048  # the longest hop: blocks start on a frame of every window
BLOCKS_AT_ONCE = 4  # of the context's; a block's margins are worked on twice
MOST_SAMPLES = 1_200_000  # in a block, over all channels
MOST_THREADS = 4  # more would only wait for the renderings


class HybridModel(TimelineModel):
    config_type = HybridConfig
    config: HybridConfig

    def __init__(self, config: HybridConfig, weights: Weights, device: str | None = None) -> None:
        super().__init__(config, weights)
        check_weights(weights, config.shapes)
        self.gate, *self.refiners = (
            BandNetwork(weights, prefix, network.dilations)
            for prefix, (network, *_) in config.networks.items()
        )

    def repair(self, rendered: RenderedBlock) -> Audio:
        extractor = FeatureExtractor(rendered, self.config.survey)
        audio, share = blend(extractor, self.config.gate.framing, self.gate)
        for config, network in zip(self.config.refiners, self.refiners, strict=True):
            audio = refine(audio, extractor, share, config.framing, network)
        return stereo.restore_stereo_image(audio, rendered) if len(audio) > 1 else audio

    def margin(self, sample_rate: int) -> int:
        """How far into a block its cut edges can be felt."""
        reach = GRID + stereo.FRAMING.window + stereo.SMOOTHING * stereo.FRAMING.hop
        for network, *_ in self.config.networks.values():
            reach += network.window + sum(network.dilations) * network.framing.hop
        return scaled(GRID, sample_rate) * -(-reach // GRID)

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        threads = min(usable_threads(), MOST_THREADS)
        pending = deque[tuple[Future[Audio], slice]]()
        size = self._block_size(timeline)
        if threads == 1 or timeline.until(size) < size:  # a single block has nothing to share
            yield from (self.repair(rendered)[:, kept] for rendered, kept in self._blocks(timeline))
            return
        with ThreadPoolExecutor(threads, "hybrid") as pool:
            for rendered, kept in self._blocks(timeline):
                pending.append((pool.submit(self.repair, rendered), kept))
                if len(pending) > threads:
                    result, kept = pending.popleft()
                    yield result.result()[:, kept]
            yield from (result.result()[:, kept] for result, kept in pending)

    def _block_size(self, timeline: Timeline) -> int:
        grid = scaled(GRID, timeline.sample_rate)
        most = int(MOST_SAMPLES / timeline.context.haste) // timeline.channels
        most = max(most, 2 * self.margin(timeline.sample_rate))
        return -(-min(BLOCKS_AT_ONCE * timeline.context.block, most) // grid) * grid

    def _blocks(self, timeline: Timeline) -> Iterator[tuple[RenderedBlock, slice]]:
        margin = self.margin(timeline.sample_rate)
        size = self._block_size(timeline)
        renderings = Renderings(timeline)
        for start in itertools.count(0, size):
            low = max(0, start - margin)
            far = start + size + size // 3 + margin
            if (end := timeline.until(far)) < far:  # a short rest is not worth two more margins
                yield renderings.block(low, end), slice(start - low, None)
                return
            kept = slice(start - low, start - low + size)
            yield renderings.block(low, start + size + margin), kept
