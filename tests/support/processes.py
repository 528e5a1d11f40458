"""Python in a new process."""

import os
import subprocess
import sys
import textwrap

from .files import ROOT


def child_environment(**variables):
    """The environment of a new process that can import `support` and the test modules."""
    folders = [str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(folders)} | variables


def run_python(code, timeout=600, **environment):
    """The output of a script in a new process, which has `sys` imported."""
    result = subprocess.run(
        [sys.executable, "-P", "-c", "import sys\n" + textwrap.dedent(code)],
        env=child_environment(**environment),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
