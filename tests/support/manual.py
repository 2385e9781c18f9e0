"""The manual's pages and their examples."""

import os
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, *kinds):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(kind, text) for kind, text in found if kind in kinds]


def keep_pictures(folder):
    """`make pictures` sets REDRAW, and takes what the examples drew into the manual."""
    for picture in folder.glob("*.png"):
        assert (DOCS / "images" / picture.name).exists() or os.environ.get("REDRAW")
        if os.environ.get("REDRAW"):
            shutil.copy(picture, DOCS / "images")
