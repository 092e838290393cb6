"""A file's timestamps against its decoded sound. Silence stands in for audio that is missing.

The two differ once the timestamps jump or start again, as in a recorded broadcast, while the sound
plays on. Pictures, chapters and subtitles are moved by the same amount, and so stay in step.
"""

import bisect
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import av

STEP_SECONDS = 0.04  # a frame of video; less is the rounding of timestamps
HOLD_SECONDS = 1  # a step that lasts less is one wrong timestamp
RESTART_SECONDS = 1  # timestamps that go back further have started again
SKEW_SECONDS = 10  # by which another track may resume before the sound
LEAST_SECONDS = 0.015  # less is the rounding of timestamps, and under a frame of video
MOST_SECONDS = 600  # of silence in all, or as much as there is sound; more is a broken timestamp
STILL_SECONDS = 10  # a picture that waits longer for its next frame has stopped
MOST_LISTED = 5
SILENT_FRAME = 1 << 15

Stamped = tuple[av.AudioFrame, float | None]  # with its time in seconds
Span = tuple[float, float]  # seconds from the file's start


class Jump(NamedTuple):
    """The timestamps go from `at` to `to`, and the sound plays on."""

    at: float
    to: float

    @property
    def is_restart(self) -> bool:
        return self.to < self.at - RESTART_SECONDS

    @property
    def edge(self) -> float:
        """Times from here on come after it. Those inside it are of a track that did not jump."""
        return max((self.at + self.to) / 2, self.to - SKEW_SECONDS)


class SourceClock:
    """From seconds as the file stamps them to seconds of its decoded sound."""

    def __init__(self) -> None:
        self.jumps = list[Jump]()
        self._lead = 0.0  # of the timestamps over the sound
        self._pending: tuple[float, float] | None = None  # a new lead, and when it was first seen
        self._has_restarted = False
        self._edges = list[float]()
        self._leads = [0.0]

    def observe(self, stamp: float, played: float) -> None:
        lead = stamp - played
        if abs(lead - self._lead) < STEP_SECONDS:
            self._pending = None
        elif not self._pending or abs(lead - self._pending[0]) >= STEP_SECONDS:
            self._pending = lead, played
        elif played - self._pending[1] >= HOLD_SECONDS:
            self._step(*self._pending)

    def finish(self) -> None:
        if self._pending and abs(self._pending[0] - self._lead) > RESTART_SECONDS:
            self._step(*self._pending)

    def played(self, stamp: float) -> float:
        """For subtitles and chapters, which count on through a restart."""
        return stamp - self._leads[bisect.bisect_right(self._edges, stamp)]

    def _step(self, lead: float, played: float) -> None:
        jump = Jump(played + self._lead, played + lead)
        self.jumps.append(jump)
        self._lead, self._pending = lead, None
        self._has_restarted |= jump.is_restart
        if not self._has_restarted:
            self._edges.append(max([jump.edge, *self._edges[-1:]]))
            self._leads.append(lead)


class TrackClock:
    """The same for one track's packets, in their order, so that a restart can be followed too."""

    def __init__(self, clock: SourceClock) -> None:
        self._ahead = clock.jumps[::-1]
        self._before = -math.inf
        self._lead = 0.0
        self._missed = 0.0  # the restarts that this track did not take

    def lead(self, stamp: float) -> float:
        """What to take off the times of the packet that is shown at `stamp`."""
        went_back = stamp < self._before - RESTART_SECONDS / 2
        self._before = stamp
        while self._ahead:
            jump, time = self._ahead[-1], stamp + self._missed
            if jump.is_restart and not went_back:
                if time < jump.at + SKEW_SECONDS:
                    break
                self._missed += jump.to - jump.at
            elif jump.is_restart or time >= jump.edge:
                self._lead += jump.to - jump.at
                went_back &= not jump.is_restart
            else:
                break
            self._ahead.pop()
        return self._lead


class GapFiller:
    def __init__(
        self, late: float, start: float | None, pictures: Callable[[], Sequence[Span]]
    ) -> None:
        """The audio is said to begin `late` seconds after its file does.

        A video's timestamps count from `start`, and its picture runs in these spans.
        """
        self.late = late
        self.clock = SourceClock()
        self._pictures = pictures
        self._start = start or 0.0  # of the file, by the timestamps
        self._origin = start  # of the sound that is played, by the timestamps
        self._sound = self._silence = 0.0
        self._gaps = list[str]()
        self._count = 0

    @property
    def note(self) -> str | None:
        more = self._count - len(self._gaps)
        return "; ".join(self._gaps) + f"; and {more} more" * (more > 0) or None

    def skip(self, seconds: float) -> None:
        """The frames will begin this far into the sound."""
        self._sound, self.late, self._origin = seconds, 0, None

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
                self.clock.observe(time - self._start, self._sound + self._silence)
            self._sound += seconds
            yield frame
        self.clock.finish()

    def _until(self, time: float, like: av.AudioFrame) -> Iterator[av.AudioFrame]:
        now = self._sound + self._silence
        if self._origin is None:  # what a decoder skips at first matters only beside a picture
            self._origin = self._start = time - now - self.late
        gap = time - self._origin - now
        if gap < -RESTART_SECONDS:
            self._origin += gap
        elif gap >= LEAST_SECONDS and not self._may_fill(gap, time - self._start):
            self._origin += gap
            self._tell(f"a jump of {gap:,.2f} s at {now:.2f} s is too long to fill")
        elif gap >= LEAST_SECONDS:
            samples = round(gap * like.sample_rate)
            self._silence += samples / like.sample_rate
            self.tell_filled(now, now + gap)
            for start in range(0, samples, SILENT_FRAME):
                yield _silent(like, min(SILENT_FRAME, samples - start))

    def _may_fill(self, gap: float, end: float) -> bool:
        """However long it is, it is no broken timestamp if the picture runs through it."""
        return self._silence + gap <= max(MOST_SECONDS, self._sound) or any(
            first - SKEW_SECONDS <= end - gap and end <= last + SKEW_SECONDS
            for first, last in self._pictures()
        )

    def tell_filled(self, start: float, end: float) -> None:
        self._tell(f"silence stands in from {start:.2f} to {end:.2f} s")

    def _tell(self, text: str) -> None:
        self._count += 1
        self._gaps += [text] * (len(self._gaps) < MOST_LISTED)


def start_of(container: Any) -> float:
    """Its first timestamp, in seconds."""
    return float((container.start_time or 0) / av.time_base)


def is_picture(stream: Any) -> bool:
    """A moving one, and not a cover."""
    return stream.type == "video" and not stream.disposition & stream.disposition.attached_pic


def picture_spans(container: Any) -> list[Span]:
    """From its packets' times; nothing is decoded."""
    spans, start = list[Span](), start_of(container)
    pictures = [*filter(is_picture, container.streams)][:1]
    for packet in container.demux(pictures) if pictures else ():
        if packet.dts is not None:
            time = float(packet.dts * packet.time_base) - start
            goes_on = spans and 0 <= time - spans[-1][1] <= STILL_SECONDS
            spans.append((spans.pop()[0] if goes_on else time, time))
    return spans


class FlacClock:
    """Counts a FLAC's samples, and adds those of the frames whose numbers are missing.

    After damage FFmpeg gives frames no time or a wrong one, so the frames' own headers are read.
    """

    def __init__(self, stream: av.AudioStream) -> None:
        self._block = int.from_bytes((stream.codec_context.extradata or b"")[2:4])
        self._counts_samples = False  # or else frames; before 2007, no bit said which
        self._last: tuple[int, int] | None = None  # a packet's number, and its samples
        self._packet: av.Packet | None = None
        self._seconds = 0.0

    def time(self, packet: av.Packet, frame: av.AudioFrame) -> float | None:
        head = bytes(memoryview(packet)[:12]) if packet.size else b""
        if len(head) == 12 and head[:2] in (b"\xff\xf8", b"\xff\xf9"):
            number = _frame_number(head)
            self._counts_samples |= bool(head[1] & 1)
            if self._last and packet is self._packet:  # beside damage, one holds several frames
                self._last = number, self._last[1] + frame.samples
            else:
                self._seconds += self._missing_before(number, frame.samples) / frame.sample_rate
                self._last, self._packet = (number, frame.samples), packet
        time = self._seconds
        self._seconds += frame.samples / frame.sample_rate
        return time

    def _missing_before(self, number: int, block: int) -> int:
        if not self._last:
            return 0
        last, samples = self._last
        if number - last in (1, samples):
            self._counts_samples |= number - last > 1
            return 0
        if self._counts_samples:
            return max(0, number - last - samples)
        return max(0, (number - last) * (self._block or block) - samples)


class ByteClock:
    """For bare frames, such as AC-3's, which have no times: lost bytes stand for lost frames."""

    def __init__(self, stream: av.AudioStream, file: BinaryIO) -> None:
        """It follows the packets through `file`, as FFmpeg's offsets leave out what it skips."""
        self._file = file
        self._longest = max(4096, 768 * stream.channels)  # that a frame can be
        self._bytes = self._frames = 0  # of the undamaged ones
        self._packet: av.Packet | None = None  # the last that was decoded
        self._offset: int | None = None  # of that
        self._seconds = 0.0
        self.is_damaged = False  # since then

    def time(self, packet: av.Packet, frame: av.AudioFrame) -> float | None:
        each, last = frame.samples / frame.sample_rate, self._offset
        if packet is not self._packet and packet.size:
            start = 0 if last is None or not self._packet else last + self._packet.size
            self._offset, self._packet = self._found(bytes(packet)[:64], start), packet
            if last is not None:
                self._seconds += each * self._lost_frames(last, self._offset - last)
            self.is_damaged = False
        time, self._seconds = self._seconds, self._seconds + each
        return time

    def _lost_frames(self, start: int, step: int) -> int:
        if step <= self._longest and not self.is_damaged:
            self._bytes, self._frames = self._bytes + step, self._frames + 1
        elif self._bytes and not self._has_tag(start, min(step, self._longest)):
            return max(0, round(step * self._frames / self._bytes) - 1)
        return 0

    def _found(self, head: bytes, start: int) -> int:
        at, count = start, 0
        while len(data := self._read(at, count + len(head))) >= len(head):
            if (place := data.find(head)) >= 0:
                return at + place
            at, count = at + count + 1, 1 << 16
        return start

    def _has_tag(self, start: int, count: int) -> bool:
        """As lies between files that were joined."""
        return bool(re.search(rb"ID3[\2-\4]\0", self._read(start, count)))

    def _read(self, start: int, count: int) -> bytes:
        self._file.seek(start)
        return self._file.read(count)


def _frame_number(head: bytes) -> int:
    ones = 8 - (head[4] ^ 0xFF).bit_length()  # it is coded as UTF-8 is
    number = head[4] & (0x7F >> ones)
    for byte in head[5 : 4 + ones]:
        number = number << 6 | byte & 0x3F
    return number


def _silent(like: av.AudioFrame, samples: int) -> av.AudioFrame:
    frame = av.AudioFrame(like.format.name, like.layout, samples)
    frame.sample_rate, frame.time_base = like.sample_rate, like.time_base
    for plane in frame.planes:
        plane.update((b"\x80" if like.format.bits == 8 else b"\0") * plane.buffer_size)
    return frame
