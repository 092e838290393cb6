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
        return timeline_for(context)

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        feed = Feed(self.config.path, timeline)
        only_slows = timeline.context.time_map.top_speed <= 1
        chain = Chain(self.config, feed.rendered, self.networks, only_slows=only_slows)
        taken = 0
        for _ in _turns(feed, chain, min(usable_threads(), MOST_THREADS) - 1):
            block = chain.output.take(taken)
            taken += block.shape[1]
            chain.release(taken)
            feed.release(taken - chain.history)
            yield block


def _turns(feed: Feed, chain: Chain, helpers: int) -> Iterator[None]:
    """Yields whenever the chain has advanced. Its turns follow each other through the stages.

    When the helpers fall behind, the caller does the earliest steps for them. So no more threads
    run than there are cores, and most data stays in the cache of the core that made it.
    """
    steps = [feed.finish_short, *(stage.advance for stage in chain.stages)]
    locks = [threading.Lock() for _ in steps]

    def turn() -> None:
        for lock, step in zip(locks, steps, strict=True):
            with lock:
                step()

    def lend_a_hand(count: int) -> None:
        for lock, step in zip(locks[:count], steps[:count], strict=True):
            if lock.acquire(blocking=False):
                try:
                    step()
                finally:
                    lock.release()

    pending = deque[Future[None]]()
    with ThreadPoolExecutor(max(1, helpers), "hybrid") as pool:
        for is_end in feed.turns():
            if is_end or not helpers:
                turn()
            else:
                if (behind := sum(not future.done() for future in pending)) >= helpers:
                    lend_a_hand(1 + len(chain.targets) if behind > helpers else 1)
                pending.append(pool.submit(turn))
            while len(pending) > (0 if is_end else helpers + 1):
                pending.popleft().result()
            yield
