"""`--verify`: has the workers read every shard, and sets aside what is damaged."""

from typing import Any

from pipelines.console import count, progress
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.passes.shards import Check, stored_shards
from pipelines.prepare.passes.worker import COPIED_BYTES_A_SECOND
from pipelines.work.batches import Lost
from pipelines.work.pool import Pool
from tsmnet.errors import TsmnetError


def verify_shards(pool: Pool[Any, Any], space: Workspace) -> int:
    """Returns how many were read. The passes that follow do the repairs."""
    listed = space.listed_shards
    space.distrust(space.shard_sizes.keys() - listed)  # left by an interrupted job
    present = (shard for shard in stored_shards(space.manifest) if shard.name in space.shard_sizes)
    pool.expect(sum(space.shard_sizes.values()) / COPIED_BYTES_A_SECOND)
    verified = 0
    with progress("Verifying", len(listed)) as report:
        for outcome in pool.run([Check(shard)] for shard in present):
            if isinstance(outcome, Lost):
                raise TsmnetError(f"cannot verify {outcome.item.shard.name}: {outcome.cause}")
            space.set_aside(outcome)
            verified += 1
            report(verified, count(verified, "shard"))
    return verified
