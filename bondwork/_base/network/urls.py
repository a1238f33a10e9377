import ipaddress
from urllib.parse import urlsplit

from bondwork._base.errors import BondworkError


def checked_url(url: str, what: str) -> str:
    """The message leaves the URL out, since it may hold an API key."""
    url = url.strip()
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise BondworkError(f"{what} must have the form http://HOST:PORT or https://HOST")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
