"""Keeps a source's clock: silence stands in for audio that its timestamps say is missing."""

import itertools
from collections.abc import Iterable, Iterator

import av

LEAST_SECONDS = 0.015  # less is the rounding of timestamps, and under a frame of video
MOST_SECONDS = 600  # of silence in all, or as much as there is sound; more is a broken timestamp
RESTART_SECONDS = 1  # timestamps that go back further have started again
MOST_LISTED = 5
SILENT_FRAME = 1 << 15

Stamped = tuple[av.AudioFrame, float | None]  # with its time in seconds


class GapFiller:
    def __init__(self, late: float) -> None:
        """The audio begins `late` seconds after its file does."""
        self.late = late
        self._origin: float | None = None
        self._sound = self._silence = 0.0
        self._gaps = list[str]()
        self._count = 0

    @property
    def note(self) -> str | None:
        more = self._count - len(self._gaps)
        return "; ".join(self._gaps) + f"; and {more} more" * (more > 0) or None

    def __call__(self, frames: Iterable[Stamped]) -> Iterator[av.AudioFrame]:
        for stamped, following in itertools.pairwise(itertools.chain(frames, [None])):
            assert stamped
            frame, time = stamped
            seconds = frame.samples / frame.sample_rate
            if time is not None:
                # Vorbis stamps a frame late where its blocks change size; the next one tells.
                if following and following[1] is not None and following[1] > time:
                    time = min(time, following[1] - seconds)
                yield from self._until(time, frame)
            self._sound += seconds
            yield frame

    def _until(self, time: float, like: av.AudioFrame) -> Iterator[av.AudioFrame]:
        now = self._sound + self._silence
        if self._origin is None:  # by the first frame, because some decoders stamp all of them late
            self._origin = time - now - self.late
        gap = time - self._origin - now
        if gap < -RESTART_SECONDS:
            self._origin += gap
        elif gap >= LEAST_SECONDS and self._silence + gap > max(MOST_SECONDS, self._sound):
            self._origin += gap
            self._tell(f"a jump of {gap:,.2f} s at {now:.2f} s is too long to fill")
        elif gap >= LEAST_SECONDS:
            samples = round(gap * like.sample_rate)
            self._silence += samples / like.sample_rate
            self._tell(f"silence stands in from {now:.2f} to {now + gap:.2f} s")
            for start in range(0, samples, SILENT_FRAME):
                yield _silent(like, min(SILENT_FRAME, samples - start))

    def _tell(self, text: str) -> None:
        self._count += 1
        self._gaps += [text] * (len(self._gaps) < MOST_LISTED)


def flac_time(packet: av.Packet, stream: av.AudioStream) -> float | None:
    """From the frame's own header. After damage, FFmpeg gives frames no time or a wrong one."""
    head, info = bytes(memoryview(packet)[:12]), stream.codec_context.extradata or b""
    if len(head) < 12 or head[:2] not in (b"\xff\xf8", b"\xff\xf9") or len(info) < 4:
        return None
    ones = 8 - (head[4] ^ 0xFF).bit_length()  # the number is coded as UTF-8 is
    number = head[4] & (0x7F >> ones)
    for byte in head[5 : 4 + ones]:
        number = number << 6 | byte & 0x3F
    counts_samples = head[1] & 1
    return number * (1 if counts_samples else int.from_bytes(info[2:4])) / stream.rate


def _silent(like: av.AudioFrame, samples: int) -> av.AudioFrame:
    frame = av.AudioFrame(like.format.name, like.layout, samples)
    frame.sample_rate, frame.time_base = like.sample_rate, like.time_base
    for plane in frame.planes:
        plane.update((b"\x80" if like.format.bits == 8 else b"\0") * plane.buffer_size)
    return frame
