"""The delay and padding of a codec, where FFmpeg would play them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from tsmnet.arrays import Audio
from tsmnet.audio.read.headers import HeaderFacts
from tsmnet.audio.read.info import AudioInfo

ITUNES = re.compile(r"\s*[0-9a-f]+ ([0-9a-f]{8}) ([0-9a-f]{8}) ([0-9a-f]{16})", re.IGNORECASE)
MOST_ITUNES = 1 << 14  # of delay or of padding
MP3_DECODER_DELAY, MP3_ENCODER_DELAY = 529, 528  # iTunes counts only the second
ENDLESS = 1 << 62


class Trim(NamedTuple):
    """In samples."""

    delay: int = 0
    length: int = ENDLESS
    most_padding: int = 0  # if more follows, the length is of some other sound, and is not used

    def __call__(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        position, held = -self.delay, list[Audio]()
        for block in blocks:
            start, stop = max(0, -position), max(0, self.length - position)
            position += block.shape[1]
            if start < min(stop, block.shape[1]):
                yield block[:, start:stop]
            if position > self.length and self.most_padding < ENDLESS:
                held.append(block[:, max(start, stop) :])
                if position - self.length > self.most_padding:
                    yield from held
                    held.clear()


def stated_trim(
    info: AudioInfo, stream: Any, header: HeaderFacts, tags: Mapping[str, str], late: float
) -> Trim:
    """`late` seconds of silence are put before the sound. The stream must not be open yet."""
    if header.samples:
        return Trim(0, header.samples, header.block_samples)
    texts = (text for key, text in tags.items() if "itunsmpb" in key)
    found = ITUNES.match(next(texts, ""))
    delay, padding, length = (int(part, 16) for part in found.groups()) if found else (0, 0, 0)
    length = length if max(delay, padding) < MOST_ITUNES else 0
    if (info.container, info.codec) == ("mov", "aac") and info.seconds:  # FFmpeg skips its delay
        seconds, unit = info.seconds, float(stream.time_base)
        if length and 0 <= round(seconds / unit) - length <= delay + padding:
            seconds = length * unit
        return Trim(0, round((late + seconds) * info.sample_rate), ENDLESS)
    if info.container == "mp3" and length and not header.states_delay:
        # FFmpeg 9 would use this tag too, and forgets the decoder's own delay.
        stream.codec_context.options = {"flags2": "+skip_manual"}
        is_counted = delay >= MP3_DECODER_DELAY + MP3_ENCODER_DELAY
        return Trim(delay + MP3_DECODER_DELAY * (not is_counted), length, padding + 2 * 1152)
    return Trim()
