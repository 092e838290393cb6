from datetime import timedelta
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import UsageError
from tsmnet.labels.fields import FieldRules, FieldScan, cut_rows, moved_row, with_origin
from tsmnet.labels.motion import Motion, at_speed

# Twice as slow for a second, and then as it was.
BENT = Motion(LinearMap.through([0, 2, 3], [0, 1, 2]), 10, 1000, 2000)
NONE = FieldRules()


@pytest.mark.parametrize(
    ("row", "moved"),
    [
        ({"offset": 0.5, "duration": 1, "text": "1"}, {"offset": 1, "duration": 1.5, "text": "1"}),
        ({"Start (s)": "0,5", "END": "0:02"}, {"Start (s)": "1.0", "END": "00:00:03.000"}),
        ({"w": [{"start": 2, "duration": 1}]}, {"w": [{"start": 3, "duration": 1}]}),
        (
            {"w": {"start": [0, 2], "duration": [1, 1]}},
            {"w": {"start": [0, 3], "duration": [2, 1]}},
        ),
        ({"w": "[{'start': 0.5, 'é': 'x'}]"}, {"w": '[{"start": 1.0, "é": "x"}]'}),
        ({"end": timedelta(seconds=2)}, {"end": timedelta(seconds=3)}),
        ({"end": Decimal("0.25")}, {"end": Decimal("0.50")}),
        *[
            (same, same)
            for same in [{"start": "2020-01-01", "end": None, "duration": "", "t": "[ 1 ]"}]
        ],
    ],
)
def test_times_move_in_any_spelling_and_all_else_stays(row, moved):
    assert moved_row(row, NONE, BENT) == moved


def test_a_field_takes_its_unit_from_its_name_or_the_option():
    rules = FieldRules.parse(["onset_ms", "at:samples", "bpm", "marks"], ["a.start"])
    row = {"onset_ms": 500, "at": 1500, "bpm": 110.0, "marks": [[0.5, 2]], "a": {"start": 1}}
    moved = {"onset_ms": 1000, "at": 5000, "bpm": 100, "marks": [[1, 3]], "a": {"start": 1}}
    assert moved_row(row, rules, BENT) == moved
    with pytest.raises(UsageError, match="past the end"):
        moved_row({"start": 3050}, NONE, BENT)


@pytest.mark.parametrize(("start", "moved"), [(0.25, 0.5), (2.25, 3.25)])
def test_words_count_from_their_rows_offset_or_from_0_as_the_data_set_has_it(start, moved):
    row = {"offset": 0.5, "duration": 2, "words": [{"start": start}]}
    (scan := FieldScan(NONE)).add(row, "here")
    rules = FieldRules(is_relative=scan.relative_votes > 0)
    assert moved_row(row, rules, BENT)["words"] == [{"start": moved}]


@pytest.mark.parametrize(
    ("row", "semitones", "name"),
    [
        ({"startTime": 1.5}, 0, "start_time"),
        ({"words": [{"begin": "0.5"}]}, 0, "words.begin"),
        ({"ali": [["a", 0.1, 0.2]]}, 0, "ali"),
        ({"num_samples": 16000}, 0, "num_samples"),
        ({"tempo": 120}, 0, "tempo"),
        ({"pitch": 220.5}, 2, "pitch"),
    ],
)
def test_a_field_that_may_become_untrue_must_be_settled(row, semitones, name):
    innocent = {"sample_rate": 16000, "timestamp": "today", "age": 30, "f0": None}
    (scan := FieldScan(NONE, semitones)).add(row | innocent, "line 2")
    with pytest.raises(UsageError, match=f"--keep-field {name} "):
        scan.check()
    (scan := FieldScan(FieldRules.parse([], [name]), semitones)).add(row | innocent, "line 2")
    assert not scan.unsettled


def test_notes_chords_and_keys_are_transposed():
    row = {"notes": [{"note": 60}], "chord": "Bb:min7/b3", "key": "A minor", "note": "outside"}
    moved = {"notes": [{"note": 62}], "chord": "C:min7/b3", "key": "B minor", "note": "outside"}
    assert moved_row(row, NONE, at_speed(1), 2) == moved


def test_a_row_that_is_stretched_twice_keeps_its_first_source():
    twice = with_origin(with_origin({}, "a.wav", 0.5, 1), "0.5x/a.wav", 3, 1)
    assert twice == {"tsmnet_source": "a.wav", "tsmnet_speed": 1.5, "tsmnet_pitch": 2}


@given(st.lists(st.tuples(st.floats(0, 8), st.floats(0.01, 2)), max_size=8))
def test_the_segments_share_out_each_label_whole(spans):
    notes = [
        {"n": n, "start": start, "end": start + length} for n, (start, length) in enumerate(spans)
    ]
    pieces = [[] for _ in spans]
    for start in range(0, 12, 3):
        cut = cut_rows([{"notes": notes, "text": "x"}], start, start + 3, is_relative=False)
        assert cut["text"] == "x"
        for note in cut["notes"]:
            assert 0 <= note["start"] <= note["end"] <= 3
            pieces[note["n"]].append((start + note["start"], note["end"] - note["start"]))
    found = [(own[0][0], sum(length for _, length in own)) for own in pieces]
    np.testing.assert_allclose(found, spans, atol=1e-5)
