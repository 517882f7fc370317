"""`tickspill fit`: a command for each model, with a flag for each of its options."""

import argparse
import json
from collections.abc import Callable, Collection, Iterator
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

from tickspill.core.errors import FitRefusedError, TickspillError, UsageError
from tickspill.core.text import printable
from tickspill.service.cli.arguments import (
    Commands,
    Parser,
    add_command,
    add_group,
    add_split_flag,
    bar_size,
    iso_date,
)
from tickspill.service.plugins.loader import models

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

    from tickspill.core.report import Report
    from tickspill.service.config.sections import Config
    from tickspill.service.plugins.interface import Model
    from tickspill.service.plugins.jobs import Target
    from tickspill.storage.fits.record import FitRecord

_SCHEDULING = ("symbols", "name", "every", "enabled")  # keys that have no flag
_TYPES = {int: (int, "N"), float: (float, "X"), date: (iso_date, "DATE")}
_AS_STORED = ["model", "target", "fit_id", "symbols", "observations", "loglik", "seconds"]
_AS_STORED += ["warm_start", "warnings", "seed", "version"]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def register(commands: Commands) -> None:
    group = add_group(commands, "fit", "fit one model now")

    def add_models() -> None:
        for name, model in models().items():
            word = name.replace("_", "-")
            examples = "\n".join(f"tickspill fit {word} {line}" for line in model.examples)
            add_fit_arguments(add_command(group, word, run, model.summary, examples), name)

    commands.choices["fit"].deferred.append(add_models)


def add_fit_arguments(parser: Parser, name: str) -> None:
    add_model_arguments(parser, name)
    parser.add_argument("--cold", action="store_true", help="ignore any stored warm start")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_model_arguments(parser: Parser, name: str, without: Collection[str] = ()) -> None:
    """The symbols, and a flag for each of the model's config keys but those named."""
    model = models()[name]
    fields = model.table_type.model_fields
    if model.fits_groups:
        count = "+" if fields["symbols"].is_required() else "*"
        text = f"or the name of a {model.noun} in the config"
        parser.add_argument("symbols", nargs=count, metavar="SYMBOL", help=text)
    else:
        parser.add_argument("symbols", nargs=1, metavar="SYMBOL")
    flags = parser.add_argument_group("model", "Each overrides the config's key of the same name.")
    keys = [key for key in fields if key not in (*_SCHEDULING, *without, "splits")]
    for key in keys:
        flag = "--" + (fields[key].alias or key).replace("_", "-")
        flags.add_argument(flag, dest=key, help=_help(fields[key]), **_syntax(key, fields[key]))
    if "splits" in fields:
        add_split_flag(parser)
    parser.set_defaults(model=name, keys=keys)


def add_model_choice(
    parser: Parser, takes: Callable[["Model"], bool], without: Collection[str] = ()
) -> None:
    """`--model`, among those that the command `takes`, and the chosen one's symbols and flags.

    The default is the first of them in the registry.
    """

    def add() -> None:
        names = [name for name, model in models().items() if takes(model)]

        def spelt(word: str) -> str:
            return word.replace("-", "_")

        text = f"the model, whose own flags then apply (default {names[0]})"
        parser.add_argument("--model", type=spelt, choices=names, help=text)
        peek = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        peek.add_argument("--model", type=spelt, nargs="?")
        chosen = peek.parse_known_args(parser.words)[0].model
        add_model_arguments(parser, chosen if chosen in names else names[0], without)

    parser.deferred.append(add)


def _parts(annotation: Any) -> Iterator[Any]:
    """Every type, container, literal and annotation within a type."""
    origin = get_origin(annotation)
    yield annotation if origin in (None, Literal, Annotated) else origin
    if origin is not Literal:
        for inner in get_args(annotation):
            yield from _parts(inner)
    for inner in getattr(annotation, "metadata", ()):
        yield inner


def _own_flag(field: "FieldInfo") -> Any:
    from tickspill.service.plugins.sections import Flag

    return next((part for part in field.metadata if isinstance(part, Flag)), None)


def _is_span(field: "FieldInfo") -> bool:
    from tickspill.core.options import parse_seconds

    parts = (*_parts(field.annotation), *field.metadata)
    return any(getattr(part, "func", None) is parse_seconds for part in parts)


def _syntax(key: str, field: "FieldInfo") -> dict[str, Any]:
    """The arguments of `add_argument` that the field's type calls for."""
    parts, own = list(_parts(field.annotation)), _own_flag(field)
    if bool in parts:
        return {"action": argparse.BooleanOptionalAction}
    syntax: dict[str, Any] = {}
    if tuple in parts:
        syntax["nargs"] = "*" if field.default == () else "+"
    if own:
        return syntax | {"metavar": own.metavar}
    if choices := [
        word for part in parts if get_origin(part) is Literal for word in get_args(part)
    ]:
        return syntax | {"choices": choices}
    if key == "bar":  # spelt as in the config, so that it finds the configured group
        return {"type": bar_size, "metavar": "SIZE"}
    if _is_span(field):
        return {"metavar": "SPAN"}
    kind, metavar = next((_TYPES[one] for one in _TYPES if one in parts), (str, key.upper()))
    return syntax | {"type": kind, "metavar": metavar}


def _help(field: "FieldInfo") -> str:
    text, default = (field.description or "").replace("%", "%%"), field.default
    if default is None or default == ():
        return text
    if isinstance(default, bool):
        default = "yes" if default else "no"
    elif isinstance(default, tuple):
        default = " ".join(map(str, default))
    elif _is_span(field):
        units = (("d", 86400), ("h", 3600), ("m", 60))
        whole = (f"{default / n:g}{unit}" for unit, n in units if default and not default % n)
        default = next(whole, f"{default:g}s")
    elif isinstance(default, float):
        default = f"{default:g}"
    return f"{text} (default {default})"


def target_of(args: argparse.Namespace, config: "Config") -> "Target":
    """What the config says of these symbols, if anything, with the flags in place of its keys."""
    from tickspill.service.config.reading import validated

    model, flags, table = _request(args, config)
    values: dict[str, Any] = {"symbols": args.symbols}
    if table is not None:
        values |= model.options_in(table).model_dump(by_alias=False)
        if model.fits_groups:
            values |= {"symbols": table.symbols, "name": table.name_under(flags)}
    if "split" in args:
        values["splits"] = _with_split_flags(args, values["symbols"], values.get("splits", ()))
    (target,) = model.targets_of(validated(model.table_type, values | flags))
    return target


def _request(args: argparse.Namespace, config: "Config") -> tuple["Model", dict[str, Any], Any]:
    """The model, the flags that were given, and the config's table for these symbols or None."""
    from tickspill.service.plugins.sections import repeated

    model, symbols = models()[args.model], tuple(args.symbols)
    if twice := repeated(symbols):
        raise UsageError(f"{twice} is given twice: name each symbol once")
    flags = {key: value for key in args.keys if (value := getattr(args, key)) is not None}
    for key, value in flags.items():
        if (own := _own_flag(model.table_type.model_fields[key])) and own.parse:
            flags[key] = own.parse(value)
    section = config.section(model.name)
    if not model.fits_groups:
        return model, flags, section
    named = [group for group in section if (group.target,) == symbols]
    alike = [group for group in section if group.symbols == symbols and group.suits(flags)]
    return model, flags, next(iter(named + alike), None)


def _with_split_flags(args: argparse.Namespace, symbols: Any, declared: Any) -> list[Any]:
    """The config's splits, and those of `--split` in place of any with their symbol and date."""
    splits = {(split["symbol"], str(split["date"])): split for split in declared}
    for symbol, day, factor in args.split:
        if symbols and symbol not in symbols:
            raise UsageError(f"--split names {symbol}, which is not among {', '.join(symbols)}")
        splits[symbol, day] = {"symbol": symbol, "date": day, "factor": factor}
    return [*splits.values()]


def run(args: argparse.Namespace) -> int:
    from tickspill.service.access.session import load_settings, open_session
    from tickspill.service.access.store_owner import StoreOwner
    from tickspill.service.presentation.progress import ProgressLine

    config, _ = load_settings(args)
    model, flags, table = _request(args, config)
    if getattr(args, "split", None):
        flags["split"] = args.split
    # A file is read here, since a daemon may not be able to see it.
    target, job = model.read_file(args.symbols, flags, table) or (target_of(args, config), None)
    with open_session(args, adds_data=job is not None) as session:
        state = None if args.cold else session.ask(StoreOwner.warm_state, target)
        with ProgressLine(f"fitting {target.model}"):
            record, fitted = session.fit(target, state, (lambda: job) if job else None)
        session.record([record])
    if fitted is None:
        raise FitRefusedError(record.reason)
    if args.json:
        print(as_json(record, fitted.report))
    else:
        print("\n".join(printable(line) for line in fitted.summary.split("\n")))
    if record.status != "ok":
        raise TickspillError(f"the fit of {target.name} did not converge, and was not published")
    return 0


def as_json(record: "FitRecord", report: "Report") -> str:
    document = {
        **{name: getattr(record, name) for name in _AS_STORED},
        "converged": record.status == "ok",
        "window_start": _EPOCH + timedelta(microseconds=(record.window_start or 0) // 1000),
        "window_end": _EPOCH + timedelta(microseconds=(record.window_end or 0) // 1000),
        "settings": json.loads(record.settings),
        **{name: frame.to_dicts() for name, frame in report.tables.items()},
    }
    return json.dumps(document, default=_iso, allow_nan=False)


def _iso(moment: datetime) -> str:
    return moment.replace(tzinfo=None).isoformat() + "Z"
