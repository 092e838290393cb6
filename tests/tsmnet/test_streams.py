import weakref

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tsmnet.utils.streams import tee


@given(st.lists(st.integers(0, 2), max_size=60))
def test_each_reader_of_a_tee_gets_all_and_nothing_is_kept_that_all_have_had(turns):
    made = []

    def blocks():
        for number in range(15):
            made.append(weakref.ref(block := np.full(1, number)))
            yield block

    readers, seen = tee(blocks(), 3), [[], [], []]
    for reader in turns:
        seen[reader] += next(readers[reader], np.zeros(0)).tolist()
        spent = min(map(len, seen))
        assert not any(block() is not None for block in made[: max(0, spent - 1)])
    for reader, so_far in zip(readers, seen, strict=True):
        assert so_far + [block[0] for block in reader] == [*range(15)]
