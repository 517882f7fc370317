"""Time zones as files spell them, and what else the name of a column of times may say."""

import re
from functools import cache
from zoneinfo import available_timezones

# These mean one zone, summer time included.
_SHORT_NAMES = {
    **dict.fromkeys(("utc", "gmt", "z", "g", "zulu"), "UTC"),
    **dict.fromkeys(("et", "eastern", "ny", "new york"), "America/New_York"),
    **dict.fromkeys(("ct", "central", "chicago"), "America/Chicago"),
    **dict.fromkeys(("pt", "pacific"), "America/Los_Angeles"),
    "london": "Europe/London",
    "jst": "Asia/Tokyo",
    "kst": "Asia/Seoul",
    "hkt": "Asia/Hong_Kong",
    "sgt": "Asia/Singapore",
    "msk": "Europe/Moscow",
}
# These stand for several zones, or for one season of a zone, and people use them all year.
ABBREVIATIONS = (
    *("EST", "EDT", "CST", "CDT", "MST", "MDT", "PST", "PDT", "AST", "ADT"),
    *("CET", "CEST", "EET", "EEST", "WET", "WEST", "BST", "IST", "IDT", "SAST"),
    *("AEST", "AEDT", "NZST", "NZDT"),
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
_PLACES_IN_A_NAME = (
    r"(?P<rest>.+?)\s*[(\[](?P<zone>[^()\[\]]+)[)\]]",
    r"(?P<rest>.+?)[ _.-]*(?P<zone>(?i:utc|gmt) ?[+-][\d:]+)",
    r"(?P<rest>.+?)[ _.-]+(?P<zone>[A-Za-z]+/[A-Za-z_/-]+)",
    r"(?P<rest>.+)[ _.-](?P<zone>[A-Za-z]+)",
    r"(?P<rest>.+[a-z])(?P<zone>[A-Z][A-Za-z]{1,3})",
    r"(?P<zone>[A-Za-z]+)[ _.-](?P<rest>.+)",
    r"(?P<rest>.+)(?P<zone>(?i:utc|gmt))",
    r"(?P<zone>(?i:utc|gmt))(?P<rest>.+)",
)
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]+)[)\]]")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_END = re.compile("(bar|time|period|window)?(end(s|ing)?|clos(e|ing))(time|ts|date|timestamp)?")
# Words of a time column's name that say nothing of its zone.
_HARMLESS = re.compile(
    r"(date|time|stamp|trade|day|bar|period|window|open|start|begin|unix|epoch|exchange|event)+"
    r"|ts|dt|t|at|in|of|iso|last|sent|[mun]?s(ec(ond)?s?)?|(milli|micro|nano)(s|seconds)?"
    r"|[ymdhsfn]+|am|pm"
)


@cache
def iana_zones() -> dict[str, str]:
    """The zone database's names, by their lower case."""
    return {zone.lower(): zone for zone in available_timezones() - {"localtime", "Factory"}}


def zone_named(text: str) -> str | None:
    """An IANA name, an offset such as `+08:00`, or one of `ABBREVIATIONS`. None for no zone."""
    text = re.sub(r"^in | time$", "", text.strip().lower().replace("−", "-"))
    if offset := _OFFSET.fullmatch(text):
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    if text.upper() in ABBREVIATIONS:
        return text.upper()
    return _SHORT_NAMES.get(text) or iana_zones().get(text.replace(" ", "_"))


def split_zone(name: str) -> tuple[str, str | None]:
    """A time column's name without its zone, and that zone: `Date(UTC+8)` has `Date`, `+08:00`."""
    if len(name) < 80 and re.search("(?i)time|date|day|ts|dt|zeit|datum|utc|gmt", name):
        for place in _PLACES_IN_A_NAME:
            found = re.fullmatch(place, name.strip(" <>"))
            # Short words such as `Time` and `id` are spared the reading of the zone database.
            if found and _may_be_zone(found["zone"]) and (zone := zone_named(found["zone"])):
                return found["rest"], zone
    return name, None


def _may_be_zone(text: str) -> bool:
    return not text.isalpha() or text.lower() in _SHORT_NAMES or text.upper() in ABBREVIATIONS


def without_hints(name: str) -> str:
    """A time column's name without a zone or a remark in brackets."""
    return re.sub("(?i)^local[ _]|[ _]local$", "", _BRACKETS.sub("", split_zone(name)[0]))


def names_an_end(name: str) -> bool:
    """Whether a name such as `close_time` or `Time (end)` says that its times are bars' ends."""
    return any(_END.fullmatch(word.lower()) for word in _WORD.findall(name))


def zone_hint(name: str) -> str | None:
    """A part of the name that seems to be a zone, such as `BRT`, `Tokyo`, `local` or `[X]`."""
    remarks = " ".join(_BRACKETS.findall(name))
    for word in map(str, _WORD.findall(name)):
        lower = word.lower()
        if _HARMLESS.fullmatch(lower) or _END.fullmatch(lower):
            continue
        is_abbreviation = re.fullmatch("[a-z]{2,3}t|me[sz]z?", lower) and lower != "zeit"
        if word in remarks or is_abbreviation or lower in ("local", "server", "broker", "beijing"):
            return word
        if any(lower in re.split("[/_]", zone)[1:] for zone in iana_zones()):
            return word
    return None
