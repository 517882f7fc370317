"""Which column holds which field: by its usual names, or as `--columns` says."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables.base import Table
from tickspill.ingest.files.zone_names import split_zone

_CURRENCY_NOTE = re.compile(r"[(\[](usd|eur|gbp|jpy|chf|cad|aud|[$€£¥]|shares)[)\]]")


def plain_name(name: str) -> str:
    """A column's name without case, spaces and punctuation: `<Adj Close>` is `adjclose`."""
    name = _CURRENCY_NOTE.sub("", unicodedata.normalize("NFKC", name).casefold())
    return "".join(filter(str.isalnum, name))


def find_columns(table: Table, aliases: Mapping[str, str]) -> dict[str, int]:
    """Each field's position. Its aliases are plain names with spaces between, the best first."""
    names = [plain_name(name) for name in table.names]
    zoneless = [plain_name(split_zone(name)[0]) for name in table.names]
    found = {}
    for name, choices in aliases.items():
        for spelled in (names, zoneless) if name in ("date", "time") else (names,):
            if best := next((choice for choice in choices.split() if choice in spelled), None):
                found[name] = spelled.index(best)
                break
    return found


def has_columns(table: Table, names: str) -> bool:
    return set(names.split()) <= set(map(plain_name, table.names))


def choose_columns(
    table: Table, found: Mapping[str, int], chosen: Mapping[str, str]
) -> dict[str, int]:
    """Apply `--columns` to the columns that a format found."""
    names = [plain_name(name) for name in table.names]
    given = {name: position(table, text, "--columns") for name, text in chosen.items() if text}
    kept = {
        name: at for name, at in found.items() if name not in chosen and at not in given.values()
    }
    for name, at in kept.items():
        if names[at] and names.count(names[at]) > 1:
            raise UnreadableFileError(
                f"several columns are called {table.names[at]!r}: "
                f"choose one by its position, as in --columns {name}={at + 1}"
            )
    return kept | given


def position(table: Table, column: str, flag: str) -> int:
    """The column that a flag names, by its name or its position from 1."""
    for spell in (str.strip, plain_name):
        matches = [i for i, name in enumerate(table.names) if spell(name) == spell(column) != ""]
        if len(matches) == 1:
            return matches[0]
    if column.isdecimal() and 1 <= int(column) <= len(table.names):
        return int(column) - 1
    raise UnreadableFileError(
        f"{flag} names {column!r}, which is not one column of this file; {_describe(table)}"
    )


def column_name(table: Table, at: int) -> str:
    """What to call a column in a flag: its name where that will do, or else its position."""
    name = table.names[at].strip()
    usable = table.names.count(table.names[at]) == 1 and re.fullmatch(r"[\w.-]{1,40}", name)
    plain = plain_name(name)
    if usable or (plain and list(map(plain_name, table.names)).count(plain) == 1):
        return name if usable else plain
    return str(at + 1)


def require_columns(table: Table, found: Collection[str], needed: Iterable[str], what: str) -> None:
    if missing := [name for name in needed if name not in found]:
        example = ",".join(f"{name}=COLUMN" for name in missing)
        without = ", or --columns size= to store prices alone" if missing == ["size"] else ""
        raise UnreadableFileError(
            f"this is not a file of {what}: it has no {' or '.join(missing)} column; "
            f"{_describe(table)}. If they go by other names, give --columns {example}{without}"
        )


def column_facts(table: Table, columns: Mapping[str, int]) -> dict[str, str]:
    """The columns that are read and those that are not, for `Notes.facts`."""

    def spell(at: int) -> str:
        return repr(table.names[at][:40]) if table.names[at] else f"column {at + 1}"

    # A reader may keep several columns of one role apart by a number after its name.
    roles = (name.removeprefix("trade_").split()[0] for name in columns)
    read = [f"{role} = {spell(at)}" for role, at in zip(roles, columns.values(), strict=True)]
    facts = {"columns": ", ".join(read)}
    has_header = any(table.names)
    others = [
        spell(at)
        for at, name in enumerate(table.names)
        if at not in columns.values() and (name or not has_header)
    ]
    return facts | {"not read": ", ".join(others[:30])} if others else facts


def _describe(table: Table) -> str:
    if not any(table.names):
        return f"it has {len(table.names)} columns and no header that is known"
    return "its columns are " + ", ".join(repr(name[:40]) for name in table.names[:30] if name)
