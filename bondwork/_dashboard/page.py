"""Join the assets into one HTML document, which is the same whether served or exported."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template

from bondwork._dashboard.history import Row

# They share one scope, and each uses only those before it.
_SCRIPTS = ("dom", "format", "store", "table", "charts", "task", "tables", "overview", "main")


def render(data: Row | None = None) -> str:
    """With `data` the page stands alone; without, it asks its server."""
    style = _asset("style.css")
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    connect = "'self'" if data is None else "'none'"
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)};"
        f" connect-src {connect}; img-src data:; base-uri 'none'; form-action 'none';"
        " require-trusted-types-for 'script'"
    )
    page = Template(_asset("page.html"))
    return page.substitute(policy=policy, style=style, script=script, data=to_json(data))


def to_json(data: Row | None) -> str:
    """With no `<` in it, no text can end the element that holds it."""
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
