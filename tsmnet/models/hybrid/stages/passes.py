"""The gate or a refiner, as a stage of a stream."""

import math

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import AudioTrack, Track
from tsmnet.dsp.spectra.fft import Planes, analyse, planes_shape
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.stft import hann, synthesis_window
from tsmnet.models.hybrid.config import ENVELOPE_LIFT, PassShape
from tsmnet.models.hybrid.stages.correction import Correction
from tsmnet.models.hybrid.stages.features import HELD, Comparison, Lookup
from tsmnet.models.hybrid.stages.network import NetworkStream
from tsmnet.models.hybrid.stages.target import OCTAVES, Target

WAKING_OCTAVES = 0.1  # of speed, over which a resting pass comes to its full effort
MOST_FLOATS = 1 << 18  # of spectra, that a pass takes at a time from each input


class Pass:
    """`tsmnet.training.hybrid.passes` states what it computes for one channel."""

    def __init__(
        self,
        shape: PassShape,
        inputs: list[AudioTrack],
        target: Target,
        lookups: list[Lookup],
        network: NetworkStream,
    ) -> None:
        """`inputs`: the audio so far, the held partials, and for the gate the short rendering."""
        self.shape = shape
        self.target = target
        self.layout = layout = target.layout
        self._inputs = inputs
        self._lookups = lookups
        self._network = network
        channels = len(inputs[0].held[0])
        planes = planes_shape(channels, layout.size)
        self._spectra = [Track(*planes, is_zeroed=False) for _ in inputs]
        self._no_frames = np.zeros((0, *planes), np.float32)
        self._frames_at_once = max(16, MOST_FLOATS // math.prod(planes))
        self._compare = Comparison(layout)
        self._correction = Correction(layout, channels, steers=shape.is_gate and channels > 1)
        self._held_shares = Track(len(layout.height))
        self._has_seen_all = False
        self.is_last_reader = False  # of its target's bins
        self.controls = Track(shape.outputs, len(layout.height))
        self.output = OverlapAdd(channels, layout.size, layout.hop)

    def advance(self) -> None:
        while not self.output.is_closed and (features := self._observe()) is not None:
            self._apply(self._restrained(self._network(features, is_end=self._has_seen_all)))
            if len(features) < self._frames_at_once:
                return

    def _restrained(self, controls: Floats) -> Floats:
        """Makes the network's next outputs into controls, in place.

        The lift makes up for what noise loses, so a held partial gets none. A refiner rests at -1,
        where a pass changes nothing, up to speed 1.
        """
        first, stop = self.controls.stop, self.controls.stop + len(controls)
        controls[:, ENVELOPE_LIFT] *= 1 - self._held_shares.between(first, stop)
        if not self.shape.is_gate:
            octaves = self.target.description.between(first, stop)[:, OCTAVES, :1, None]
            effort = np.minimum(np.maximum(octaves / WAKING_OCTAVES, 0), 1)
            controls *= effort
            controls += effort - 1
        return controls

    def release(self, position: int) -> None:
        self.controls.release(position // self.layout.hop - 2)
        self._held_shares.release(self.controls.stop)
        self.output.release(position)

    def _observe(self) -> Floats | None:
        """The features of the frames that have arrived, if any have."""
        size, hop, description = self.layout.size, self.layout.hop, self.target.description
        # Earlier stages close first, and they are done before the audio so far is.
        self._has_seen_all = all(track.is_closed for track in (*self._inputs, description))
        first, stop = self._spectra[0].stop, description.stop
        for lookup in self._lookups:
            stop = lookup.frames(stop)
        if not self._has_seen_all:
            stop = min(stop, *((audio.stop - size // 2) // hop + 1 for audio in self._inputs))
        stop = min(stop, first + self._frames_at_once)
        self._has_seen_all &= stop == description.stop
        if stop <= first and not self._has_seen_all:
            return None
        centres = np.arange(first * hop, stop * hop, hop)
        for audio, spectra in zip(self._inputs, self._spectra, strict=True):
            analyse(audio.excerpt(), centres, hann(size), spectra.opened(first, stop))
            spectra.stop = stop
        frames, wanted = self._frames(first, stop), self.target.magnitudes.between(first, stop)
        if self.shape.is_gate:
            self._correction.hold(*frames, self.target.spectra.between(first, stop))
        features = self._compare(*frames, wanted, description.between(first, stop))
        self._held_shares.append(features[:, HELD])
        for lookup in self._lookups:
            lookup.fill(features, first)
        return features

    def _apply(self, controls: Floats) -> None:
        """The network's outputs for the next frames."""
        first = self.controls.stop
        stop = first + len(controls)
        if stop > first:
            self.controls.append(controls)
            spectra = self._correction(
                *self._frames(first, stop),
                controls,
                self.target.spectra.between(first, stop),
                self.target.description.between(first, stop),
            )
            window = synthesis_window(self.layout.size, self.shape.framing.overlap)
            self.output.add(self.output.due(stop * self.layout.hop), spectra, window)
            for track in self._spectra:
                track.release(stop)
            if self.is_last_reader:
                self.target.release_bins(stop)
        if self._has_seen_all:
            self.controls.close(stop)
            self.output.close(self._inputs[0].stop)

    def _frames(self, first: int, stop: int) -> tuple[Planes, Planes, Planes]:
        """Of the audio so far, of the held partials, and of the short rendering or no frames."""
        own, held, *short = [track.between(first, stop) for track in self._spectra]
        return own, held, short[0] if short else self._no_frames
