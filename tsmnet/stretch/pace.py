"""The map that a stretch really follows, which for speech depends on the audio."""

from collections.abc import Iterable, Iterator

from tsmnet.arrays import Audio
from tsmnet.dsp.timing.time_map import AnyMap, LinearMap, UnfoldingMap
from tsmnet.stretch.spec import StretchSpec
from tsmnet.utils.streams import tee


def paced_map(
    spec: StretchSpec, plain: LinearMap, blocks: Iterable[Audio], channels: int, sample_rate: int
) -> LinearMap:
    """`plain` is the spec's own map. The `blocks` are read only if the pace needs them."""
    if not _is_paced(spec, plain):
        return plain
    from tsmnet.dsp.pacing import joined  # numba takes a while to import

    return joined(_parts(spec, plain, blocks, channels, sample_rate), plain)


def paced_stream(
    spec: StretchSpec, plain: LinearMap, blocks: Iterable[Audio], channels: int, sample_rate: int
) -> tuple[AnyMap, Iterable[Audio]]:
    """The same map for audio that can be read only once, and the blocks to use from now on."""
    if not _is_paced(spec, plain):
        return plain, blocks
    from tsmnet.dsp.pacing import top_speed

    scouted, played = tee(blocks, 2)
    return UnfoldingMap(
        _parts(spec, plain, scouted, channels, sample_rate), top_speed(plain)
    ), played


def _is_paced(spec: StretchSpec, plain: LinearMap) -> bool:
    return spec.pace == "speech" and not plain.is_identity


def _parts(
    spec: StretchSpec, plain: LinearMap, blocks: Iterable[Audio], channels: int, sample_rate: int
) -> Iterator[LinearMap]:
    from tsmnet.dsp.pacing import paced_parts

    fixed = plain.source[: None if spec.anchors else 0]
    return paced_parts(blocks, channels, sample_rate, plain, fixed)
