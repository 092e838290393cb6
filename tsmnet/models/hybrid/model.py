"""The hybrid as a stretcher: the renderings on the caller's thread, and later stages on others."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tsmnet.arrays import Audio
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.timeline import Timeline
from tsmnet.models.base import Weights
from tsmnet.models.hybrid.chain import Chain
from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.models.hybrid.feed import Feed, timeline_for
from tsmnet.models.hybrid.stages.network import band_network
from tsmnet.models.timeline_model import TimelineModel
from tsmnet.models.weights import check_weights
from tsmnet.utils.threads import usable_threads

MOST_THREADS = 4  # more would only wait for the renderings


class HybridModel(TimelineModel):
    config_type = HybridConfig
    config: HybridConfig

    def __init__(self, config: HybridConfig, weights: Weights, device: str | None = None) -> None:
        super().__init__(config, weights)
        check_weights(weights, config.shapes)
        self.networks = [band_network(weights, shape) for shape in config.passes]

    def timeline(self, context: RenderContext) -> Timeline:
        return timeline_for(self.config.path, context)

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        feed = Feed(self.config.path, timeline)
        only_slows = timeline.context.time_map.top_speed <= 1
        chain = Chain(self.config, feed.rendered, self.networks, only_slows=only_slows)
        taken = 0
        for _ in _turns(feed, chain, min(usable_threads(), MOST_THREADS)):
            block = chain.output.take(taken)
            taken += block.shape[1]
            chain.release(taken)
            feed.release(taken - chain.history)
            yield block


def _turns(feed: Feed, chain: Chain, threads: int) -> Iterator[None]:
    """Yields whenever the chain has advanced. Its turns follow each other through the stages."""
    steps = [feed.finish_short, *(stage.advance for stage in chain.stages)]
    locks = [threading.Lock() for _ in steps]

    def turn() -> None:
        for lock, step in zip(locks, steps, strict=True):
            with lock:
                step()

    pending = deque[Future[None]]()
    with ThreadPoolExecutor(threads, "hybrid") as pool:
        for is_end in feed.turns():
            if threads == 1 or is_end:
                turn()
            else:
                pending.append(pool.submit(turn))
            while len(pending) > (0 if is_end else threads):
                pending.popleft().result()
            yield
