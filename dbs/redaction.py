"""Keep the credentials that URLs may hold out of messages."""

import re

# Before Azure's @ stands a container, unless it has the colon of a password.
_USER = re.compile(r"(\babfss?://[^/:@\s]*@)|(?<=://)[^/?\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s\"]*?(?=['\"),.:]*(?:\s|$))")


def without_secrets(text: str) -> str:
    """A library's message, without the users, passwords and queries of the URLs in it."""
    return _QUERY.sub(r"\1", _USER.sub(lambda match: match[1] or "", text))
