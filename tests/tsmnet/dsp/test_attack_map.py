import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import noise
from tsmnet.dsp.attacks.attack_map import APART, AttackMap, Zone
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.timing.live_map import LiveMap

RATE, LENGTH, MARGIN = 22050, 12_000, 6000
ZONE = Zone(384, 512, fast_share=0.5)


def clocks(clicks, speed):
    audio = noise(2, level=1e-4)[:, : LENGTH + 2 * MARGIN]
    for number, click in enumerate(sorted(clicks)):
        audio[0, MARGIN + click] = 3.0**number
    source, even = AudioTrack(1, start=-MARGIN), LiveMap(0)
    source.append(audio)
    even.change(0, speed, 1)
    return even, AttackMap(even, source, ZONE, RATE)


@given(
    clicks=st.sets(st.integers(0, LENGTH), max_size=12),
    speed=st.floats(0.05, 8),
    step=st.integers(100, 3000),
)
def test_it_never_runs_back_or_strays_and_does_not_depend_on_its_turns(clicks, speed, step):
    positions = np.arange(int(LENGTH / speed))
    (even, whole), (_, turns) = clocks(clicks, speed), clocks(clicks, speed)
    whole.advance(len(positions))
    places, parts = whole.source_at(positions), []
    for part in np.split(positions, np.arange(step, len(positions), step)):
        turns.advance(int(part[-1]))
        parts.append(turns.source_at(part))
    np.testing.assert_array_equal(np.concatenate(parts), places)
    assert np.diff(places).min() >= 0
    assert np.abs(places - even.source_at(positions)).max() <= ZONE.after + speed
    # One that a louder click follows closely is played as the start of that.
    attacks, later = whole.sharp_attacks[1:], np.array(sorted(clicks))
    gaps = later - attacks[:, None]
    attacks = attacks[~((gaps > 1) & (gaps <= APART * ZONE.after + 1)).any(1)]
    assert np.abs(whole.position_of(attacks) - even.position_of(attacks)).max(initial=0) <= 1


@given(speed=st.floats(0.05, 0.99))
def test_a_lone_attack_plays_at_speed_1(speed):
    even, clock = clocks([5000], speed)
    clock.advance(int(LENGTH / speed))
    offsets = np.arange(-ZONE.before + 2, ZONE.after)
    (attack,) = clock.sharp_attacks[1:]
    assert abs(attack - 5000) <= 1
    moment = even.position_of(np.array([attack]))
    np.testing.assert_array_equal(clock.source_at(moment + offsets), attack + offsets)
