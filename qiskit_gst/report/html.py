"""Filling the HTML templates. Every value is escaped, so a user's names stay text."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from qiskit_gst.report.sections import Section
from qiskit_gst.report.text import brief, plain


def render(template: str, **values: Any) -> str:
    """Return a template of the package, filled in."""
    return _environment().get_template(template).render(values)


def sections_page(
    title: str,
    scope: str,
    status: str,
    headline: str,
    caveats: Sequence[str],
    sections: Sequence[Section],
    *,
    source: str = "",
) -> str:
    """Return a report of any kind of estimate. ``status`` is as in ``Summary``."""
    banner = {"status": status, "headline": headline, "caveats": caveats}
    return render("page.html", title=title, source=source, scope=scope, sections=sections, **banner)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("qiskit_gst.report"),
        autoescape=True,
        undefined=StrictUndefined,
        # Markup, the subclass that macros return, is escaped already.
        finalize=lambda value: plain(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["brief"] = brief
    return environment
