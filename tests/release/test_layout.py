from collections import Counter

from tsmnet.dsp.kernels.loop_cache import PACKAGE


def test_no_folder_has_more_than_14_modules():
    packages = (PACKAGE.parent / name for name in ("tsmnet", "pipelines", "jobs"))
    counts = Counter(file.parent for package in packages for file in package.rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > 14} == {}
