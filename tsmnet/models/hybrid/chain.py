"""The stages from the renderings to the output. Each does all that its inputs allow."""

from collections.abc import Sequence
from typing import Protocol

from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.models.hybrid.config import SHORT_SHARE, HybridConfig
from tsmnet.models.hybrid.stages.features import Lookup
from tsmnet.models.hybrid.stages.network import BandNetwork, NetworkStream
from tsmnet.models.hybrid.stages.passes import Pass
from tsmnet.models.hybrid.stages.renderings import Rendered
from tsmnet.models.hybrid.stages.stereo import StereoPass
from tsmnet.models.hybrid.stages.target import FLATNESS, FLUX, Target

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
        framings = dict.fromkeys([config.survey, *(shape.framing for shape in shapes)])
        targets = {
            framing: Target(rendered, framing, is_causal=path.is_causal) for framing in framings
        }
        survey = targets[config.survey]
        self.targets = list(targets.values())
        self.passes = list[Pass]()
        self.output: AudioTrack = rendered.long
        for index, shape in enumerate(shapes):
            target = targets[shape.framing]
            tables = [(survey.description, range(FLATNESS, FLUX + 1), "survey_flatness", survey)]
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
