"""Globs over keys, as in a shell: `*`, `?` and `[abc]`. Letter case matters."""

import re
from collections.abc import Callable
from fnmatch import translate

_WILDCARD = re.compile(r"[*?\[]")


def matcher(glob: str) -> Callable[[str], object]:
    """A key also matches itself, so that `pump[2]` can be asked for."""
    return re.compile(rf"{re.escape(glob)}\Z|{translate(glob)}").match


def literal_prefix(glob: str) -> str:
    """What every key that matches starts with. It is the glob itself if only one key can."""
    return _WILDCARD.split(glob, maxsplit=1)[0]
