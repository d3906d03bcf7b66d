"""The system programs that some tests need. `make test` installs them where it can."""

import os
import shutil

import pytest

# Where the Debian package is not named after the program.
PACKAGES = {"promtool": "prometheus", "amtool": "prometheus-alertmanager"}
OTHER_NAMES = {
    "chromium": ["chromium-browser", "google-chrome"],
    "prometheus-alertmanager": ["alertmanager"],
}


def require_tool(name: str) -> str:
    """The program's path. Without it the test is skipped, except in CI, where it fails."""
    for candidate in [name, *OTHER_NAMES.get(name, [])]:
        if path := shutil.which(candidate):
            return path
    reason = f"{name} is not installed (Debian: apt-get install {PACKAGES.get(name, name)})"
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)
