"""What the answers of S3 mean. A proxy in front of the real server gives the rare ones."""

import json
import uuid
from functools import cache
from pathlib import Path

import boto3
import numpy as np
import pytest

from infra import services
from pipelines.storage import StorageError, s3, storage_path
from pipelines.work import lease as leases
from tests.support.audio import encoded, ffmpeg, noise, tone, write
from tests.support.proxy import FaultyS3
from tests.support.roles import FlakyRole
from tsmnet.paths.base import OutageError, RefusedError


@pytest.fixture
def new_clients(monkeypatch):
    """So that a change of the environment takes effect."""
    monkeypatch.setattr(s3, "filesystem", cache(s3.filesystem.__wrapped__))
    monkeypatch.setattr(s3, "PATIENCE_SECONDS", 3)


@pytest.fixture
def proxy(s3_server, monkeypatch, new_clients):
    with FaultyS3(s3_server.url) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        yield server
        server.shutdown()


def forget_credentials(monkeypatch, folder):
    for variable in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(variable)
    for variable in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"):
        monkeypatch.setenv(variable, str(folder / "none"))


def refuse_first(proxy, times, verb, status, code):
    proxy.refusal = lambda method, _: method == verb and proxy.faults < times and (status, code)


def test_a_crashed_jobs_lease_is_taken_although_the_412_names_no_condition(
    proxy, bucket, monkeypatch
):
    monkeypatch.setattr(leases, "STALE_SECONDS", 0.3)
    file = leases.lease_file(bucket)
    file.write(json.dumps({"host": "gone", "pid": 1, "token": "x"}).encode())
    refuse_first(proxy, 2, "PUT", 412, "PreconditionFailed")
    assert not file.create(b"mine")
    assert proxy.faults == 1  # it was not taken for an outage; the lease meets the second
    with leases.lease(bucket):
        assert json.loads(file.read())["host"] != "gone"


@pytest.mark.parametrize(
    ("status", "code"),
    [
        (400, "RequestTimeout"),
        (409, "ConditionalRequestConflict"),
        (429, "TooManyRequests"),
        (500, "InternalError"),
        (502, "BadGateway"),
        (503, "ServiceUnavailable"),
    ],
)
def test_passing_trouble_is_retried(proxy, bucket, status, code):
    refuse_first(proxy, 2, "PUT", status, code)
    (bucket / "a").write(b"content")
    assert (proxy.faults, (bucket / "a").read()) == (2, b"content")


@pytest.mark.parametrize(
    ("status", "code"),
    [
        (400, "InvalidArgument"),
        (403, "AccessDenied"),
        (403, "QuotaExceeded"),
        (404, "NoSuchBucket"),
        (405, "MethodNotAllowed"),
        (501, "NotImplemented"),
    ],
)
def test_anything_else_fails_at_once_with_its_code(proxy, bucket, status, code):
    refuse_first(proxy, 99, "PUT", status, code)
    with pytest.raises(StorageError, match=rf"{bucket}/a.*\({code}") as raised:
        (bucket / "a").write(b"content")
    assert proxy.faults == 1 and not isinstance(raised.value, OutageError)


def test_an_archived_object_is_called_that(proxy, bucket):
    (bucket / "a").write(b"content")
    refuse_first(proxy, 99, "GET", 403, "InvalidObjectState")
    with pytest.raises(RefusedError, match="is archived; restore it") as raised:
        (bucket / "a").read()
    assert "credentials" not in str(raised.value)


def test_a_read_past_the_end_is_empty(anywhere):
    (anywhere / "a").write(b"content")
    assert [(anywhere / "a").read(start, 99) for start in (3, 7, 50)] == [b"tent", b"", b""]


def test_a_file_is_moved_and_only_our_hidden_folder_is_listed_on_request(anywhere):
    for name in ("a", ".git/b", "x/.tsmnet/.partial"):
        (anywhere / name).write(b"content")
    (anywhere / "a").move_to(anywhere / "x/.tsmnet/y/a")
    assert [entry.name for entry in anywhere.walk(state=True)] == ["x/.tsmnet/y/a"]
    assert (anywhere / "x/.tsmnet/y/a").read() == b"content" and not list(anywhere.walk())


def test_a_public_bucket_needs_no_credentials(
    tsmnet, s3_server, new_clients, tmp_path, monkeypatch
):
    name, client = f"public-{uuid.uuid4().hex}", boto3.client("s3")
    services.make_bucket(s3_server, name)
    client.put_object(Bucket=name, Key="music/a.wav", Body=encoded(tone()), ACL="public-read")
    allowed = {
        "Effect": "Allow",
        "Principal": "*",
        "Action": ["s3:GetObject", "s3:ListBucket"],
        "Resource": [f"arn:aws:s3:::{name}", f"arn:aws:s3:::{name}/*"],
    }
    policy = {"Version": "2012-10-17", "Statement": [allowed]}
    client.put_bucket_policy(Bucket=name, Policy=json.dumps(policy))
    forget_credentials(monkeypatch, tmp_path)
    options = ["--speed", 2, "--model", "wsola"]
    tsmnet("stretch", f"s3://{name}/music/a.wav", tmp_path / "a.wav", *options)
    assert (tmp_path / "a.wav").exists()
    plan = tsmnet("stretch", f"s3://{name}/music", tmp_path / "out", *options, "--dry-run")
    assert "Would write 1 file" in plan.out


def test_a_private_bucket_without_credentials_says_what_to_set(proxy, tmp_path, monkeypatch):
    forget_credentials(monkeypatch, tmp_path)
    proxy.refusal = lambda *_: (403, "AccessDenied")
    with pytest.raises(StorageError, match=r"no AWS credentials.*set AWS_ACCESS_KEY_ID"):
        storage_path("s3://tests/private").check()


@pytest.mark.parametrize("kind", ["instance", "container"])
def test_a_role_that_fails_at_first_is_asked_again(proxy, bucket, tmp_path, monkeypatch, kind):
    forget_credentials(monkeypatch, tmp_path)
    monkeypatch.setattr(s3, "ROLE_PAUSES", (0,) * len(s3.ROLE_PAUSES))
    monkeypatch.setattr(s3, "PATIENCE_SECONDS", 30)
    proxy.wants_signature = True
    with FlakyRole(failures=3) as role:
        for name, value in role.variables(kind).items():
            monkeypatch.setenv(name, value)
        (bucket / "a").write(b"content")
        assert ((bucket / "a").read(), role.looks) == (b"content", 4)
        role.shutdown()


def test_keys_that_a_batch_delete_leaves_are_tried_again(proxy, bucket):
    for name in "abc":
        (bucket / name).write(b"content")
    proxy.undeletable = ["AccessDenied"]
    with pytest.raises(StorageError, match=r"cannot delete .*/a \(AccessDenied"):
        bucket.delete("a")
    proxy.undeletable = ["InternalError", "SlowDown"]
    bucket.delete("abc")
    assert not proxy.undeletable and not any(bucket.walk())


@pytest.fixture
def renew(proxy, monkeypatch, tmp_path):
    """The credentials in hand have expired. This writes good ones to their file."""
    key, secret = (
        services.LOCAL_S3_CREDENTIALS[f"AWS_{n}"] for n in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")
    )

    def write(key):
        text = f"[default]\naws_access_key_id={key}\naws_secret_access_key={secret}\n"
        (tmp_path / "none").write_text(text)

    forget_credentials(monkeypatch, tmp_path)
    monkeypatch.setattr(s3, "RENEWAL_PAUSES", (0, 0))
    write("EXPIRED")
    proxy.expired_key = "EXPIRED"
    return lambda: write(key)


@pytest.mark.parametrize("call", ["stat", "read_if_present", "is_folder"])
def test_expired_credentials_are_replaced_by_renewed_ones(proxy, bucket, renew, call):
    with pytest.raises(StorageError, match="expired"):
        getattr(bucket / "a", call)()
    renew()
    faults = proxy.faults
    assert not getattr(bucket / "a", call)() and proxy.faults > faults


def test_a_job_whose_credentials_expire_stops_and_resumes(tsmnet, proxy, bucket, monkeypatch):
    monkeypatch.setattr(s3, "RENEWAL_PAUSES", (0,))
    for name in "abc":
        (bucket / f"in/{name}.wav").write(encoded(tone()))
    paths = []

    def refusal(_, path):
        paths.append(path)
        has_begun = any("/out/b.wav" in one for one in paths)
        return has_begun and "/in/c.wav" in path and (400, "ExpiredToken")

    proxy.refusal = refusal
    words = ["stretch", bucket / "in", bucket / "out", "--speed", 2, "--workers", 1]
    error = tsmnet(*words, status=1).err.splitlines()[-1]
    assert "expired" in error and "the same command continues" in error
    proxy.refusal = lambda *_: None
    assert "2 up to date, 0 failed" in tsmnet(*words).out


def test_a_catalog_fetches_a_song_once_and_its_ends_twice(
    proxy, bucket, tsmnet, monkeypatch, tmp_path
):
    monkeypatch.setattr(s3, "GLANCE", 1 << 16)
    sound = write(tmp_path / "a.wav", np.pad(noise(20, 44100, 2), ((0, 0), (44100, 0))), 44100)
    song = Path(ffmpeg("-i", sound, "-b:a", "320k", tmp_path / "a.mp3")).read_bytes()
    for name in "ab":
        (bucket / f"in/{name}.mp3").write(song)
    asked, fetched, read = [], [], s3.S3Path.read

    def counted(path, *span):
        content = read(path, *span)
        fetched.extend([len(content)] * (path.name == "b.mp3"))
        return content

    monkeypatch.setattr(s3.S3Path, "read", counted)
    proxy.refusal = lambda method, path: asked.extend([method] * path.endswith("/b.mp3"))
    tsmnet("stretch", bucket / "in", bucket / "out", "--speed", 4, "--model", "wsola")
    assert asked == ["HEAD", "GET", "GET", "GET", "PUT", "HEAD"]
    assert len(song) < sum(fetched) <= len(song) + 2 * s3.GLANCE < 1.2 * len(song)


def test_a_glance_reads_what_is_there(anywhere, monkeypatch):
    monkeypatch.setattr(s3, "GLANCE", 100)
    (anywhere / "a").write(content := bytes(range(250)))
    opened = (anywhere / "a").glancing()
    for start, count in ((0, 250), (99, 2), (200, 99), (250, 1), (300, 1), (30, -1)):
        with opened() as file:
            file.seek(start)
            assert file.read(count) == content[start:][: count if count > 0 else None]
    with pytest.raises(FileNotFoundError):
        (anywhere / "absent").glancing()()


@pytest.mark.parametrize(("size", "requests"), [(0, 1), (99, 1), (100, 2), (250, 3)])
def test_a_copy_takes_a_request_for_each_piece(proxy, bucket, monkeypatch, size, requests):
    monkeypatch.setattr(s3, "READ_AHEAD", 100)
    (bucket / "a.wav").write(content := bytes(range(size)))
    asked = []
    proxy.refusal = lambda method, _: asked.append(method)
    with (bucket / "a.wav").local_copy() as copy:
        assert copy.read_bytes() == content and asked == ["GET"] * requests
    with pytest.raises(FileNotFoundError), (bucket / "absent.wav").local_copy():
        pass
