"""The code blocks of the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, *languages):
    """Each as its language and its text, in the page's order."""
    found = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))
    return [(language, text) for language, text in found if language in languages]


def commands(block):
    return [line for line in re.sub(r"\\\n\s*", "", block).splitlines() if line.strip()]
