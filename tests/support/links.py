"""Files as Hugging Face's cache keeps them."""

import hashlib


def linked_snapshot(cache, files):
    """A folder of links, each to a file that is named by its hash."""
    for folder in ("blobs", "snapshot"):
        (cache / folder).mkdir()
    for name, content in files.items():
        blob = f"blobs/{hashlib.sha256(content).hexdigest()}"
        (cache / blob).write_bytes(content)
        (cache / "snapshot" / name).symlink_to(f"../{blob}")
    return cache / "snapshot"
