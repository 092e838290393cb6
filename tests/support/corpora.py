"""Small sources for prepare, and what a corpus holds as its users would see it."""

import json
from functools import cache

import pyarrow.parquet as pq

from tests.support.audio import encoded, noise


@cache
def recording(seed, seconds=1):
    return encoded(noise(seconds, seed=seed))


def recordings(seeds, folder=""):
    """By name. Equal seeds give equal audio."""
    return {f"{folder}{number}.wav": recording(seed) for number, seed in enumerate(seeds)}


def rows(corpus):
    return pq.read_table(f"{corpus}/manifest.parquet").to_pylist()


def shards(corpus):
    return {f"{file.parent.name}/{file.name}": file.read_bytes() for file in corpus.glob("*/*.tar")}


def fingerprint(corpus):
    return json.loads((corpus / "corpus.json").read_text())["fingerprint"]


def held(corpus):
    """The segments, their splits and the fingerprint, whatever the shards."""
    segments = sorted((r["source"], r["start"], r["split"], r["digest"]) for r in rows(corpus))
    return segments, fingerprint(corpus)


def audio_of(corpus):
    """Without the splits, which depend on what was stored first."""
    return sorted((row["source"], row["start"], row["digest"]) for row in rows(corpus))
