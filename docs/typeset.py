"""A MkDocs hook that turns TeX into MathML, which a browser shows with no script and no network."""

import html
import re

from latex2mathml.converter import convert

MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(found: re.Match[str]) -> str:
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


def on_page_content(content: str, **_: object) -> str:
    return MARKED.sub(typeset, content)
