"""The command of the light install, which is packed as `tsmnet._command`.

`jobs` and `pipelines` lie beside this file, where they hide no folder of a user's project.
"""

import sys
from pathlib import Path


def main() -> None:
    sys.path.insert(0, str(Path(__file__).parent))
    from jobs import cli

    cli.main()
