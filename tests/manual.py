"""The blocks of code in the manual's pages."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parent.parent


def blocks(page):
    """(language, title, code). A block with a title is a file to save."""
    pattern = r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```'
    return re.findall(pattern, (ROOT / page).read_text("utf-8"), re.S | re.M)


def examples(page, language="python"):
    return [code for written_in, _, code in blocks(page) if written_in == language]


def commands(page):
    text = "".join(examples(page, "sh")).replace("\\\n", "")
    return [shlex.split(line, comments=True) for line in text.splitlines() if line]
