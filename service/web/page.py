"""The page, drawn from templates: live at `/`, or as a report in one file that needs no server."""

import base64
import hashlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from tickspill.core.errors import TickspillError
from tickspill.service.charts import network, shapes
from tickspill.service.health import Health, TargetHealth
from tickspill.service.plugins.loader import models
from tickspill.service.presentation import findings, formatting, listings, status_text
from tickspill.service.version import VERSION
from tickspill.service.web.lists import MOST_LISTED, Choice, Section, arranged, entries_of
from tickspill.storage.fits.record import Key
from tickspill.storage.published.reader import LatestFits, PublishedFit, read_fits


class Drawing:
    """The templates and each model's macros. `live` tells them that a daemon is behind the page."""

    def __init__(self, *, live: bool) -> None:
        self._templates = Environment(
            loader=ChoiceLoader(
                [
                    PackageLoader("tickspill.service.web"),
                    PackageLoader("tickspill.service", "models"),
                ]
            ),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        self._templates.globals.update(
            charts=shapes,
            status_text=status_text,
            models=models(),
            findings=findings,
            links=network,
            listings=listings,
            formatting=formatting,
            live=live,
        )
        self.macros = {name: self._macros_of(name) for name in models()}

    def render(self, template: str, **values: object) -> str:
        return self._templates.get_template(template).render(**values)

    def _macros_of(self, model: str) -> SimpleNamespace:
        default = self._templates.get_template("model.html")
        own = self._templates.select_template([f"{model}/page.html", default])
        return SimpleNamespace(**vars(default.module) | vars(own.module))


def tables_drawn(model: str) -> list[str]:
    """The published tables that a model's `detail` reads."""
    return sorted({*listings.TABLES, *models()[model].page_tables})


class Page:
    """The daemon's page: a list of each model's targets, and one of them in full."""

    def __init__(self, published: Path) -> None:
        self._published = published
        own = {name: model.line_tables for name, model in models().items()}
        self._latest = LatestFits(published, ("spillovers", "connectedness", "forecasts"), own)
        # Findings need many more rows than the lists do, so only a filter has them read.
        self._in_full = LatestFits(published, listings.TABLES)
        self._drawing = Drawing(live=True)
        # A fit never changes, and most refreshes ask for the same one again.
        self._figures = lru_cache(maxsize=4 * len(models()))(self._draw)

    def render(self, health: Health, choice: Choice) -> str:
        now = time.time()
        problems = status_text.problems(health, now)
        judged = any(choice.only(model.noun) == "significant" for model in models().values())
        try:
            fits = (self._in_full if judged else self._latest).read()
        except TickspillError as error:
            fits, problems = [], [str(error), *problems]
        sections = [self._section(name, fits, health, choice) for name in models()]
        return self._drawing.render(
            "page.html",
            health=health,
            now=now,
            choice=choice,
            problems=problems,
            sections=[one for one in sections if one.total or one.macros.empty().strip()],
        )

    def _section(
        self, name: str, fits: list[PublishedFit], health: Health, choice: Choice
    ) -> Section:
        model, macros = models()[name], self._drawing.macros[name]
        entries = entries_of(name, macros, fits, health.targets)
        matching = arranged(entries.values(), choice, model.noun)
        chosen = entries.get(choice.query.get(model.noun, "")) or next(iter(matching), None)
        drawn = Markup()
        if chosen and chosen.fit:
            fit, drawn = self._figures(chosen.fit.key, chosen.fit.about["fit_id"])
            chosen = replace(chosen, fit=fit)
        counts, listed = (len(entries), len(matching)), matching[:MOST_LISTED]
        return Section(model, macros, *counts, listed, chosen, drawn)

    def _draw(self, key: Key, fit_id: int) -> tuple[PublishedFit | None, Markup]:
        """The file may hold a later fit than `fit_id` by now, so the one drawn is returned too."""
        for fit in read_fits(self._published, tables_drawn(key[0]), key):
            return PublishedFit(fit.about), self._drawing.macros[fit.model].detail(fit)
        return None, Markup()


def render_report(
    published: Path,
    targets: Sequence[TargetHealth],
    *,
    title: str,
    facts: Mapping[str, str],
    warnings: Sequence[str],
) -> str:
    """The page as one file that holds every fit, its style and its script.

    `targets` are all that were tried, in the sections' order. The rest is about the data.
    """
    drawing, sections = Drawing(live=False), []
    tried = dict.fromkeys(target.model for target in targets)
    fits = read_fits(published, sorted({table for name in tried for table in tables_drawn(name)}))
    for name in tried:
        macros = drawing.macros[name]
        entries = list(entries_of(name, macros, fits, targets).values())
        drawn = macros.detail(entries[0].fit) if entries[0].fit else Markup()
        counts = len(entries), len(entries)
        sections.append(Section(models()[name], macros, *counts, entries, entries[0], drawn))
    style, script = _static("page.css", "charts.css"), _static("tips.js", "report.js")
    return drawing.render(
        "report.html",
        title=title,
        facts=facts,
        warnings=warnings,
        sections=sections,
        choice=Choice({}),
        now=time.time(),
        version=VERSION,
        style=style,
        script=script,
        icon=f"data:image/svg+xml;base64,{base64.b64encode(_static('icon.svg').encode()).decode()}",
        policy=f"default-src 'none'; img-src data:; style-src {_digest(style)};"
        f" script-src {_digest(script)}; base-uri 'none'; form-action 'none'",
    )


def _static(*names: str) -> Markup:
    folder = files("tickspill.service.web") / "static"
    return Markup("\n".join((folder / name).read_text("utf-8") for name in names))


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
