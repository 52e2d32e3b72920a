"""Release 1.1.0, from the repository's history."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

COMMIT = "860f32e"


def python_with_1_1_0(folder):
    """A script that stands for the Python of another environment."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT, "abcg"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the commit of release 1.1.0 cannot be had")
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    path, python = shlex.quote(str(folder)), shlex.quote(sys.executable)
    (script := folder / "python").write_text(f'#!/bin/sh\nPYTHONPATH={path} exec {python} "$@"\n')
    script.chmod(0o755)
    return str(script)
