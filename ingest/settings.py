"""The `[kafka]` section of the config."""

import re
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from tickspill.core.errors import UsageError
from tickspill.core.options import Options, Seconds
from tickspill.ingest.limits import MAX_LABEL_LENGTH, MAX_SYMBOL_LENGTH
from tickspill.ingest.mapping_settings import REGISTRY_PASSWORD_VARIABLE, MappingSettings, Url

USERNAME_VARIABLE = "TICKSPILL_KAFKA_USERNAME"
PASSWORD_VARIABLE = "TICKSPILL_KAFKA_PASSWORD"
KEY_PASSWORD_VARIABLE = "TICKSPILL_KAFKA_KEY_PASSWORD"


class Implied(NamedTuple):
    """What a format says of its trades, unless the feed says otherwise."""

    calendar: str | None = None
    venue: str | None = None


# Each name is also a module in `decoders/`.
FORMATS = {
    "native": Implied(),
    "alpaca": Implied("XNYS"),
    "binance": Implied("24/7", "binance"),
    "coinbase": Implied("24/7", "coinbase"),
    "cryptofeed": Implied("24/7"),
    "databento": Implied(),
    "finnhub": Implied(),
    "kraken": Implied("24/7", "kraken"),
    "polygon": Implied("XNYS"),
    "custom": Implied(),
}


def check_topic(topic: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic) or topic in {".", ".."}:
        raise ValueError(f"{topic!r} is no topic name: use letters, digits, '.', '_' and '-'")
    return topic


def _check_server(server: str) -> str:
    match = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::([0-9]{1,5}))?", server)
    if match is None or not 0 < int(match[2] or 9092) < 65536:
        # Not quoted, since a URL may hold a password.
        raise ValueError('write each broker as "host:port", with no scheme or user')
    return server


def _split_commas(value: object) -> object:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _refuse_secrets(values: object, variable: str) -> object:
    for key in values if isinstance(values, dict) else ():
        if "password" in key or "secret" in key:
            variable = KEY_PASSWORD_VARIABLE if key.startswith("ssl") else variable
            raise ValueError(f"`{key}` may not be in the config: set {variable} instead")
    return values


_Topics = Annotated[
    tuple[Annotated[str, AfterValidator(check_topic)], ...], BeforeValidator(_split_commas)
]
_Servers = Annotated[
    tuple[Annotated[str, AfterValidator(_check_server)], ...], BeforeValidator(_split_commas)
]
_Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"]
_Extensions = dict[
    Annotated[str, Field(pattern="^[A-Za-z]+$")], Annotated[str, Field(pattern="^[ -~]+$")]
]
_Symbol = Annotated[str, Field(min_length=1, max_length=MAX_SYMBOL_LENGTH)]
_Label = Annotated[str, Field(min_length=1, max_length=MAX_LABEL_LENGTH)]


class FeedSettings(MappingSettings):
    """Topics whose messages share a format."""

    topics: _Topics = ()
    pattern: str | None = None
    format: str = "native"
    name: _Label | None = None
    calendar: str | None = None
    timezone: str | None = None
    venue: _Label | None = None
    rename: dict[str, _Symbol] = Field(default_factory=dict)
    symbol_suffix: str = ""
    stream: Literal["trade", "aggTrade"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_secrets(cls, values: object) -> object:
        return _refuse_secrets(values, REGISTRY_PASSWORD_VARIABLE)

    @field_validator("format")
    @classmethod
    def _known_format(cls, name: str) -> str:
        if name.lower() not in FORMATS:
            raise ValueError(f"unknown format {name!r}: choose from {', '.join(FORMATS)}")
        return name.lower()

    @field_validator("calendar")
    @classmethod
    def _known_calendar(cls, calendar: str | None) -> str | None:
        from tickspill.core.sessions import check_calendar  # brings numpy and polars

        try:
            return None if calendar is None else check_calendar(calendar)
        except UsageError as error:
            raise ValueError(str(error)) from None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone not in available_timezones() - {"localtime", "Factory"}:
            raise ValueError(f"unknown time zone {zone!r}: give a name such as America/New_York")
        return zone

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.topics) == bool(self.pattern):
            raise ValueError("give a feed either `topics` or `pattern`")
        if self.stream and self.format != "binance":
            raise ValueError("`stream` belongs to the binance format: remove it")
        if self.format == "custom" and self.fields is None:
            raise ValueError(
                "the custom format needs [kafka.feeds.fields]: `tickspill config detect` proposes "
                "them"
            )
        if self.format != "custom" and (keys := self.mapping_keys()):
            raise ValueError(f'`{keys[0]}` needs format = "custom"')
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise ValueError(f"`pattern` is no regular expression: {error}") from None
        return self

    @property
    def label(self) -> str:
        """The feed's name in metrics, logs and dead letters."""
        return self.name or self.pattern or ",".join(self.topics)

    def for_topic(self, topic: str) -> Self:
        """The same feed, narrowed to one of its topics."""
        return self.model_copy(update={"name": self.label, "topics": (topic,), "pattern": None})

    @property
    def subject(self) -> str | None:
        """Where a schema registry keeps the schemas of the feed's topic, if it has just one."""
        return f"{self.topics[0]}-value" if len(self.topics) == 1 else None

    @property
    def market(self) -> str | None:
        """The calendar of its symbols. With none, known symbols keep theirs."""
        return self.calendar or FORMATS[self.format].calendar


class KafkaSettings(Options):
    """How to reach the brokers, and what to read. Passwords come from the environment."""

    bootstrap_servers: _Servers = Field(("127.0.0.1:9092",), min_length=1)
    group_id: str = Field("tickspill", min_length=1)
    client_id: str = Field("tickspill", min_length=1)
    feeds: tuple[FeedSettings, ...] = ()

    commit_every: Seconds = Field(5.0, gt=0, le=10)
    discover_every: Seconds = Field(10.0, gt=0)
    session_timeout: Seconds = Field(15.0, ge=1)
    dead_letters_mb: float = Field(256.0, gt=0)

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    ssl_cafile: Path | None = None
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    ssl_crlfile: Path | None = None
    ssl_check_hostname: bool = True
    ssl_strict: bool | None = None
    sasl_mechanism: _Mechanism | None = None
    sasl_username: str | None = None
    sasl_oauth_token_url: Url | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_extensions: _Extensions = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _no_secrets(cls, values: object) -> object:
        return _refuse_secrets(values, PASSWORD_VARIABLE)

    @field_validator("security_protocol", "sasl_mechanism", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.upper() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        protocol = self.security_protocol
        files = (self.ssl_cafile, self.ssl_certfile, self.ssl_keyfile, self.ssl_crlfile)
        if any(files) and not protocol.endswith("SSL"):
            raise ValueError('the ssl_ files need security_protocol = "SSL" or "SASL_SSL"')
        if self.ssl_keyfile and not self.ssl_certfile:
            raise ValueError("`ssl_keyfile` needs `ssl_certfile`")
        if protocol.startswith("SASL") and not self.sasl_mechanism:
            raise ValueError(f"{protocol} needs `sasl_mechanism`, such as SCRAM-SHA-512")
        if (self.sasl_mechanism or self.sasl_username) and not protocol.startswith("SASL"):
            raise ValueError('sasl_ keys need security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
        oauth = self.sasl_oauth_token_url, self.sasl_oauth_scope, self.sasl_oauth_extensions
        if self.sasl_mechanism == "OAUTHBEARER" and not self.sasl_oauth_token_url:
            raise ValueError("OAUTHBEARER needs `sasl_oauth_token_url`")
        if self.sasl_mechanism != "OAUTHBEARER" and any(oauth):
            raise ValueError('sasl_oauth_ keys need sasl_mechanism = "OAUTHBEARER"')
        if self.sasl_mechanism == "AWS_MSK_IAM" and (protocol != "SASL_SSL" or self.sasl_username):
            raise ValueError('AWS_MSK_IAM needs security_protocol = "SASL_SSL", and no user')
        for what, names in (
            ("topic", [topic for feed in self.feeds for topic in set(feed.topics)]),
            ("name", [feed.label for feed in self.feeds]),
        ):
            if repeated := sorted({name for name in names if names.count(name) > 1}):
                raise ValueError(f"two feeds have the {what} {repeated[0]!r}: remove one")
        return self

    def feed_for(self, topic: str) -> FeedSettings | None:
        """The feed that lists the topic, else the first whose pattern matches all of its name."""
        for feed in self.feeds:
            if topic in feed.topics:
                return feed
        for feed in self.feeds:
            if feed.pattern and not topic.startswith("__") and re.fullmatch(feed.pattern, topic):
                return feed
        return None
