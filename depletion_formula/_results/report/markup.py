"""HTML in which every text is escaped, unless it was made here."""

import html
from collections.abc import Collection, Iterable, Sequence

_MAX_UNFOLDED_ROWS = 200  # rows of a table that is not folded away


class Markup(str):
    """Text that is HTML already."""


def join_html(parts: Iterable[object]) -> Markup:
    """Join parts, leaving out those that are None."""
    return Markup(
        "".join(p if isinstance(p, Markup) else html.escape(str(p)) for p in parts if p is not None)
    )


def html_tag(name: str, /, *content: object, **attributes: object) -> Markup:
    """Make an element. An attribute's ``_`` is a hyphen, or at its end nothing."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in ("img", "meta", "br") else f"{join_html(content)}</{name}>"
    return Markup(f"<{name}{written}>{end}")


def html_section(heading: str, *content: object) -> Markup:
    """Make a part of the page."""
    return html_tag("section", html_tag("h2", heading), *content)


def html_note(text: str) -> Markup:
    """Make a paragraph of small print."""
    return html_tag("p", text, class_="aside")


def html_table(
    headers: Sequence[object], rows: Iterable[Sequence[object]], numeric: Collection[int]
) -> Markup:
    """Make a table. Its cells carry their headers, so that on a phone each row can be a card."""
    kinds = ["n" if place in numeric else None for place in range(len(headers))]
    head = html_tag(
        "tr",
        *(html_tag("th", h, class_=k, scope="col") for h, k in zip(headers, kinds, strict=True)),
    )

    def cell(content: object, header: object, kind: str | None) -> Markup:
        return html_tag("td", html_tag("span", content), class_=kind, data_label=header)

    body = [html_tag("tr", *map(cell, row, headers, kinds, strict=True)) for row in rows]
    whole = html_tag(
        "div", html_tag("table", html_tag("thead", head), html_tag("tbody", *body)), class_="wide"
    )
    folded = len(body) > _MAX_UNFOLDED_ROWS
    return (
        html_tag("details", html_tag("summary", f"Show all {len(body):,} rows"), whole)
        if folded
        else whole
    )


def html_list(items: Iterable[object]) -> Markup:
    """Make a list."""
    return html_tag("ul", *(html_tag("li", item) for item in items))
