import pytest

from tsmnet.audio.seal import PIECE, blank_seal, close_seal, read_seal


@pytest.mark.parametrize("place", [0, PIECE - 40, PIECE - 5, PIECE, 2 * PIECE + 7])
def test_a_seal_is_found_and_checked_wherever_it_lies(tmp_path, place):
    (file := tmp_path / "a").write_bytes(bytes(place) + blank_seal("a" * 16).encode() + bytes(99))
    close_seal(file)
    assert read_seal(file) == ("a" * 16, frozenset(), True)
    file.write_bytes(file.read_bytes()[:-1] + b"x")
    assert not read_seal(file).is_intact
