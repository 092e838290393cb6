"""Files of one size and time, as an archive of fixed-length clips unpacks them."""

import os

from tests.support.audio import tone, write


def write_twins(folder):
    for name, pitch in (("a", 300), ("b", 900)):
        os.utime(write(folder / f"{name}.wav", tone(1, pitch=pitch)), (1e9, 1e9))


def swap(one, other):
    aside = one.rename(one.with_name("aside"))
    other.rename(one)
    aside.rename(other)
