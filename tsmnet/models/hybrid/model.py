"""The hybrid as a stretcher: the renderings on the caller's thread, and later stages on others."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Protocol

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.track import AudioTrack, keep_freed_pages
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.timeline import Timeline
from tsmnet.models.base import Weights, check_weights
from tsmnet.models.hybrid.config import SHORT_SHARE, HybridConfig
from tsmnet.models.hybrid.stages.features import Lookup
from tsmnet.models.hybrid.stages.network import BandNetwork, NetworkStream, band_network
from tsmnet.models.hybrid.stages.passes import Pass
from tsmnet.models.hybrid.stages.renderings import Rendered, TimelineRenderer, timeline_for
from tsmnet.models.hybrid.stages.stereo import StereoPass
from tsmnet.models.hybrid.stages.target import FLATNESS, FLUX, Target
from tsmnet.models.timeline_model import TimelineModel
from tsmnet.utils.threads import usable_threads

MOST_THREADS = 4  # more would only wait for the renderings
HISTORY = 4096  # samples at 22,050 Hz behind the output that any stage may still read


class Stage(Protocol):
    def advance(self) -> None:
        """Different stages may do this at the same time."""

    def release(self, position: int) -> None: ...


class Chain:
    def __init__(
        self,
        config: HybridConfig,
        rendered: Rendered,
        networks: Sequence[BandNetwork],
        *,
        only_slows: bool = False,
    ) -> None:
        """If the time map `only_slows`, the passes that would rest throughout are left out."""
        self.history = scaled(HISTORY, rendered.sample_rate)
        self._rendered = rendered
        path = config.path
        shapes = [one for one in config.passes if one.is_gate or not only_slows]
        framings = [shape.framing for shape in shapes]
        targets = {
            one: Target(rendered, one, is_causal=path.is_causal, has_pass=one in framings)
            for one in dict.fromkeys([config.narrowband, *framings])
        }
        narrowband = targets[config.narrowband]
        self.targets = list(targets.values())
        self.passes = list[Pass]()
        self.output: AudioTrack = rendered.long
        for index, shape in enumerate(shapes):
            target = targets[shape.framing]
            tables = [
                (
                    narrowband.description,
                    range(FLATNESS, FLUX + 1),
                    "narrowband_flatness",
                    narrowband,
                )
            ]
            if not shape.is_gate:
                gate, shares = self.passes[0], range(SHORT_SHARE, SHORT_SHARE + 1)
                tables.append((gate.controls, shares, "short_share", gate.target))
            lookups = [
                Lookup(
                    track,
                    rows,
                    name,
                    theirs=other.layout,
                    ours=target.layout,
                    is_causal=path.is_causal,
                )
                for track, rows, name, other in tables
            ]
            network = NetworkStream(networks[index], target.layout.bands, shape.outputs)
            inputs = [self.output, rendered.held, rendered.short][: 2 + shape.is_gate]
            self.passes.append(Pass(shape, inputs, target, lookups, network))
            self.output = self.passes[-1].output
        for reader in {one.target: one for one in self.passes}.values():
            reader.is_last_reader = True
        self.stages: list[Stage] = [*self.targets, *self.passes]
        if len(rendered.source.held[0]) > 1 and not path.is_causal:
            self.stages.append(stereo := StereoPass(self.output, rendered))
            self.output = stereo.output

    def advance(self) -> None:
        for stage in self.stages:
            stage.advance()

    def release(self, taken: int) -> None:
        """The output has been read up to this position."""
        position, rendered = taken - self.history, self._rendered
        for stage in self.stages:
            stage.release(position)
        for audio in (rendered.long, rendered.held, rendered.short):
            audio.release(position)
        rendered.marks.release(position // rendered.step)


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
        keep_freed_pages()
        renderer = TimelineRenderer(self.config.path, timeline)
        only_slows = timeline.context.time_map.top_speed <= 1
        chain = Chain(self.config, renderer.rendered, self.networks, only_slows=only_slows)
        taken = 0
        for _ in _turns(renderer, chain, min(usable_threads(), MOST_THREADS) - 1):
            block = chain.output.take(taken)
            taken += block.shape[1]
            if not chain.output.is_closed:
                chain.release(taken)
                renderer.release(taken - chain.history)
            yield block


def _turns(renderer: TimelineRenderer, chain: Chain, helpers: int) -> Iterator[None]:
    """Yields whenever the chain has advanced. Its turns follow each other through the stages.

    When the helpers fall behind, the caller does the earliest steps for them. So no more threads
    run than there are cores, and most data stays in the cache of the core that made it.
    """
    steps = [renderer.finish_short, *(stage.advance for stage in chain.stages)]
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

    pending, pool = deque[Future[None]](), None
    with ExitStack() as stack:
        for is_end in renderer.turns():
            if is_end or not helpers:
                turn()
            else:
                pool = pool or stack.enter_context(ThreadPoolExecutor(helpers, "hybrid"))
                if (behind := sum(not future.done() for future in pending)) >= helpers:
                    lend_a_hand(1 + len(chain.targets) if behind > helpers else 1)
                pending.append(pool.submit(turn))
            while len(pending) > (0 if is_end else helpers + 1):
                pending.popleft().result()
            yield
