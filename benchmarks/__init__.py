"""Speed, as a ratio to a peer in the same run. See docs/benchmarks.md."""

from pipelines.environment import configure_process

# Every module here is an entry point, and some import Ray before their `main` could do this.
configure_process()
