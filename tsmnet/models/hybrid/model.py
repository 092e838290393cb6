"""The hybrid as a stretcher: renderings in order on one thread, blocks of repairs on the rest."""

import itertools
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tsmnet.arrays import Audio
from tsmnet.dsp.frames import scaled
from tsmnet.dsp.timeline import Timeline, TimelineModel
from tsmnet.models.base import Weights
from tsmnet.models.hybrid import image
from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.models.hybrid.evidence import Evidence
from tsmnet.models.hybrid.network import BandNetwork
from tsmnet.models.hybrid.passes import blend, refine
from tsmnet.models.hybrid.renderings import Material, Renderings
from tsmnet.models.weights import check_weights

GRID = 2048  # the longest hop: blocks start on a frame of every window
BLOCKS_AT_ONCE = 4  # of the passage's; a block's margins are worked on twice
MOST_SAMPLES = 1_200_000  # in a block, over all channels
MOST_THREADS = 4  # more would only wait for the renderings


def usable_threads() -> int:
    """OMP_NUM_THREADS, which Ray sets for its workers, or else the cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    named = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(int(named) if named.isdecimal() else cores or 1, MOST_THREADS))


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

    def repair(self, material: Material) -> Audio:
        evidence = Evidence(material, self.config.survey)
        audio, share = blend(evidence, self.config.gate.framing, self.gate)
        for config, network in zip(self.config.refiners, self.refiners, strict=True):
            audio = refine(audio, evidence, share, config.framing, network)
        return image.restore_image(audio, material) if len(audio) > 1 else audio

    def margin(self, sample_rate: int) -> int:
        """How far into a block its cut edges can be felt."""
        reach = GRID + image.FRAMING.window + image.SMOOTHING * image.FRAMING.hop
        for network, *_ in self.config.networks.values():
            reach += network.window + sum(network.dilations) * network.framing.hop
        return scaled(GRID, sample_rate) * -(-reach // GRID)

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        threads, pending = usable_threads(), deque[tuple[Future[Audio], slice]]()
        if threads == 1:
            yield from (self.repair(material)[:, kept] for material, kept in self._blocks(timeline))
            return
        with ThreadPoolExecutor(threads, "hybrid") as pool:
            for material, kept in self._blocks(timeline):
                pending.append((pool.submit(self.repair, material), kept))
                if len(pending) > threads:
                    result, kept = pending.popleft()
                    yield result.result()[:, kept]
            yield from (result.result()[:, kept] for result, kept in pending)

    def _blocks(self, timeline: Timeline) -> Iterator[tuple[Material, slice]]:
        grid, margin = scaled(GRID, timeline.sample_rate), self.margin(timeline.sample_rate)
        most = max(MOST_SAMPLES // timeline.channels, 2 * margin)
        size = -(-min(BLOCKS_AT_ONCE * timeline.passage.block, most) // grid) * grid
        renderings = Renderings(timeline)
        for start in itertools.count(0, size):
            low, far = max(0, start - margin), start + size + size // 3 + margin
            if (end := timeline.until(far)) < far:  # a short rest is not worth two more margins
                yield renderings.material(low, end), slice(start - low, None)
                return
            kept = slice(start - low, start - low + size)
            yield renderings.material(low, start + size + margin), kept
