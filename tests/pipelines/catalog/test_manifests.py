import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pipelines.catalog.listing.sources import list_manifest
from pipelines.storage import storage_path
from tests.support.installs import IS_WINDOWS, not_on_windows
from tsmnet.errors import UsageError
from tsmnet.stretch.files.outputs import WriteOptions
from tsmnet.stretch.spec import StretchSpec

CLEAN = [("café, live.wav", "café, live.wav", 0.8), ("x/fast.mp3", "sub/b.wav", 2.0)]


def wanted(folder, content, name="list.csv", default=(2.0,)):
    if content is not None:
        (folder / name).write_bytes(content)
    specs = [StretchSpec(speed) for speed in default]
    items = list_manifest(
        storage_path(folder / name),
        storage_path(folder / "out"),
        specs,
        StretchSpec(),
        WriteOptions(),
    )
    return [(w.output, w.source.removeprefix(f"{folder.as_posix()}/"), w.spec.speed) for w in items]


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a.csv", 'path,speed,output\n"café, live.wav",0.8,\nsub/b.wav,,x/fast.mp3', "utf-8"),
        (
            "a.csv",
            '```csv\npath,speed,output\n"café, live.wav",-20%\nsub/b.wav,50/25,x/fast.mp3\n```',
            "utf-8",
        ),
        (
            "a.CSV",
            "sep=;\r\nMy list;;\r\n\r\n Path ;SPEED;Output\r\n"
            "café, live.wav;0,8;\r\n;;\r\nsub\\b.wav;200%;x\\fast.mp3\r\n",
            "utf-8-sig",
        ),
        (
            "a.txt",
            "Notes\tFile name\tOutput\tSpeed\nhi\t./café, live.wav\t\t80%\n\tsub/b.wav\tx/fast.mp3",
            "utf-16",
        ),
        (
            "a.jsonl",
            '{"Path": "café, live.wav", "speed": 0.8}\n\n'
            '{"output": "x/fast.mp3", "path": "sub/b.wav", "speed": null}\n',
            "utf-8",
        ),
    ],
)
def test_manifests_as_spreadsheets_save_them(tmp_path, name, text, encoding):
    assert wanted(tmp_path, text.encode(encoding), name) == CLEAN


def test_parquet(tmp_path):
    speeds = pa.array([0.8, float("nan")], pa.float32())
    columns = {"path": [c[1] for c in CLEAN], "speed": speeds, "output": [None, "x/fast.mp3"]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert wanted(tmp_path, None, "a.parquet") == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"path,speed\na.wav,1\n\nb.wav,9\nc.wav,x", r"(?s)line 4: speed must.*line 5: speed 'x'"),
        (b"path,speed\na.wav,0,8", "line 2: 3 cells under 2 columns"),
        (b"path,speed\ncaf\xe9.wav,1", "line 2: not UTF-8"),
        (b"path,sped\na.wav,1", "mistyped 'speed'"),
        (b"a.wav,1", "no header row"),
        (b"path,speed\n,1", "line 2: the row has no path"),
        (b"path\na.wav", "line 2: the row has no speed"),
        (b'path,speed\n"a.wav,1\nb.wav,1', "line 2: .*quote"),
        (b"path,speed\na.wav,1\na.wav,2", "line 3: .* and line 2 would both be written"),
        (b"path,speed,output\na.wav,1,x\nb.wav,1,x/b.wav", "both a file and a folder"),
        (b"path,speed,output\nout/a.wav,1,a.wav", "never overwritten"),
        pytest.param(
            b"path,speed,output\na.wav,1,link/a.wav", "through a link", marks=not_on_windows
        ),
        *[
            (b"path,speed,output\na.wav,1," + output, "line 2: the output .* is not inside")
            for output in (b"../a.wav", b"/a.wav", b"x/../../a.wav", b"s3://b/a.wav", b".tsmnet/x")
        ],
    ],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, content, message):
    (tmp_path / "out").mkdir()
    if not IS_WINDOWS:
        (tmp_path / "out/link").symlink_to(tmp_path)
    with pytest.raises(UsageError, match=message):
        wanted(tmp_path, content, default=())


PATHS = st.lists(st.sampled_from(["..", ".", "/", "\\", "a", "~", "out", " "]), max_size=7).map(
    "".join
)


def test_no_row_can_write_outside_the_destination(tmp_path):
    accepted, refused = set(), set()

    @settings(max_examples=200)
    @given(path=PATHS, output=PATHS)
    @example(path="a/../", output="a/../a/")
    @example(path="", output="a/../../a")
    def check(path, output):
        try:
            rows = wanted(tmp_path, f"path,output\n{path}x.wav,{output}".encode())
        except UsageError:
            refused.add((path, output))
            return
        assert (tmp_path / "out") in (tmp_path / "out" / rows[0][0]).resolve().parents
        accepted.add((path, output))

    check()
    assert ("a/../", "a/../a/") in accepted and ("", "a/../../a") in refused
    assert min(len(accepted), len(refused)) > 20
