"""Packs the web page into one compressed file, since a board has few sockets and no deflate."""

import base64
import functools
import gzip
import hashlib
import json
import re
from typing import Any

import zopfli.gzip

from gleislink_firmware.links.web import PAGE_FILE
from gleislink_tools.building.page_rules import page_rules, setting_groups
from gleislink_tools.interpreter import package_folder

_SCRIPT = re.compile(r'<script src="([\w.]+)"></script>\n?')
_STYLE = re.compile(r'<link rel="stylesheet" href="([\w.]+)">')
_COMMENT_LINE = re.compile(r"//.*|/\*.*\*/")


def _source(name: str) -> str:
    """A source file without indentation, blank lines and lines that are only a comment."""
    path = package_folder("gleislink_firmware") / "links" / "web" / "page" / name
    lines = (line.strip() for line in path.read_text(encoding="utf-8").splitlines())
    return "".join(line + "\n" for line in lines if line and not _COMMENT_LINE.fullmatch(line))


def _settings_script(rules: dict[str, Any]) -> str:
    """Every key's words, default and limits, which spares the board loading them."""
    groups, checks = (
        json.dumps(table, separators=(",", ":"), ensure_ascii=False).replace("<", "\\u003c")
        for table in (setting_groups(), rules)
    )
    return f"const SETTING_GROUPS = {groups}, RULES = {checks};\n"


def page_html(rules: dict[str, Any] | None = None) -> str:
    """The page with its styles and scripts inside. Its policy lets no other script run."""
    return html_of("index.html", _settings_script(rules or page_rules()))


def html_of(name: str, constants: str) -> str:
    """`constants` is script that goes before the page's own."""
    html = _source(name)
    script = '"use strict";\n' + constants
    script += "".join(map(_source, _SCRIPT.findall(html)))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    html = _SCRIPT.sub("", html).replace("{script-hash}", f"sha256-{digest}")
    html = _STYLE.sub(lambda link: f"<style>{_source(link[1])}</style>", html)
    return html.replace("</body>", f"<script>{script}</script></body>")


@functools.cache
def _packed_tightly(page: bytes) -> bytes:
    """It takes half a second, and saves a block of flash, which an update needs twice."""
    return zopfli.gzip.compress(page, numiterations=1)


def page_files(rules: dict[str, Any] | None = None) -> dict[str, bytes]:
    """What the interface needs beside its settings file, by name. A board has `rules`."""
    page = page_html(rules).encode()
    return {PAGE_FILE: _packed_tightly(page) if rules else gzip.compress(page, mtime=0)}
