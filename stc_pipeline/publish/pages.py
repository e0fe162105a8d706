"""The one way in which a page is made: a Jinja template in page/, which extends base.html."""

from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from stc_pipeline.core.digests import fingerprint

PAGE = files("stc_pipeline.publish") / "page"


def page_text(name: str) -> Markup:
    """A script or a style sheet. It goes into the page as it is, so that the page is one file."""
    return Markup((PAGE / name).read_text(encoding="utf-8"))


@cache
def code_version() -> str:
    return fingerprint(sorted(page_text(file.name) for file in PAGE.iterdir() if file.is_file()))


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(page_text)
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)


def render(template: str, title: str, **parts: Any) -> str:
    """Every part is escaped. `packed` is what the page's `loadData` gives its script."""
    return _templates().get_template(template).render(parts, title=title, page_text=page_text)
