"""Keeps passwords and tokens out of files and messages."""

import re

_SECRET_QUERY = re.compile(
    r"(?i)([?&;][^=&;\s]*(?:pass|pwd|secret|token|key|sig)[^=&;\s]*)=[^&;\s]*"
)


def without_credentials(text: str) -> str:
    """Text in which no URI holds a user, password or token.

    >>> without_credentials("no reply from https://ann:p@ss/w@host:5000/x?token=abc&a=1")
    'no reply from https://host:5000/x?token=&a=1'
    """
    return _SECRET_QUERY.sub(r"\1=", re.sub(r"(\w://)(?!/)\S*@", r"\1", text))
