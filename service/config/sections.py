"""The config's keys. Each model adds a section of its own."""

import os
import re
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    create_model,
    model_validator,
)

from tickspill.core.options import Options, Seconds
from tickspill.ingest.settings import KafkaSettings
from tickspill.service.plugins.interface import Planned
from tickspill.service.plugins.loader import models
from tickspill.storage.db.store import DEFAULT_MEMORY_MB

TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
PositiveSeconds = Annotated[Seconds, Field(gt=0)]


def _require_unit(value: object) -> object:
    """A bare 30, meant as days, would be read as seconds and delete what was to be kept."""
    if not str(value).strip()[-1:].isalpha():
        raise ValueError('write it with a unit, such as "30d"')
    return value


KeptFor = Annotated[PositiveSeconds, BeforeValidator(_require_unit)]


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([^:\[\]\s]+)):(\d{1,5})", address)
    if match is None or int(match[3]) > 65535:
        raise ValueError(f'{address!r} is not HOST:PORT, such as "127.0.0.1:9464" or "[::1]:9464"')
    return match[1] or match[2], int(match[3])


def _check_address(address: str) -> str:
    split_address(address)
    return address


def _at_least_a_day(seconds: float) -> float:
    if seconds < 86400:
        raise ValueError('trades are archived by the day: give at least "1d"')
    return seconds


class HttpConfig(Options):
    listen: Annotated[str, AfterValidator(_check_address)] = "127.0.0.1:9464"
    max_series: int = Field(50_000, ge=0)


class SchedulerConfig(Options):
    workers: int = Field(max(2, min(8, (os.cpu_count() or 1) - 1)), ge=1, le=256)
    time_limit: PositiveSeconds = 600.0


class StorageConfig(Options):
    memory_mb: int = Field(DEFAULT_MEMORY_MB, ge=128)


class RetentionConfig(Options):
    trades: Annotated[KeptFor, AfterValidator(_at_least_a_day)] | None = None
    delete_trades: Annotated[KeptFor, AfterValidator(_at_least_a_day)] | None = None
    fits_per_target: int = Field(5000, ge=1)
    dead_letters: KeptFor = 30 * 86400.0


class LogConfig(Options):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class ClusterConfig(Options):
    enabled: bool = False
    bars_topic: TopicName | None = None
    fits_topic: TopicName | None = None
    replication_factor: int | None = Field(None, ge=1)

    def topics(self, kafka: KafkaSettings) -> tuple[str, str]:
        """The names of the topics of bars and of fits."""
        prefix = re.sub(r"[^A-Za-z0-9._-]", "_", kafka.group_id)[:240]
        return self.bars_topic or f"{prefix}.bars", self.fits_topic or f"{prefix}.fits"


class OutputConfig(Options):
    estimates_topic: TopicName | None = None
    events_topic: TopicName | None = None


class Config(Options):
    """The service's own sections. `full_config()` has the models' too."""

    kafka: KafkaSettings | None = None
    http: HttpConfig = HttpConfig()
    scheduler: SchedulerConfig = SchedulerConfig()
    storage: StorageConfig = StorageConfig()
    retention: RetentionConfig = RetentionConfig()
    log: LogConfig = LogConfig()
    cluster: ClusterConfig = ClusterConfig()
    output: OutputConfig = OutputConfig()

    def section(self, model: str) -> Any:
        return getattr(self, model, models()[model].config_field[1])

    def plan(self, traded: Sequence[str]) -> list[Planned]:
        """Every target that the models' sections ask for."""
        named = models().items()
        return [one for name, model in named for one in model.plan(self.section(name), traded)]

    def faults(self) -> list[str]:
        """What can never give a fit. Such a config still loads, so that its other targets run."""
        return [one for name, model in models().items() for one in model.faults(self.section(name))]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cluster.enabled and not (self.kafka and self.kafka.feeds):
            raise ValueError("[cluster] enabled = true needs [kafka] with at least one feed")
        self._check_output()
        return self

    def _check_output(self) -> None:
        taken = list(self.cluster.topics(self.kafka)) if self.kafka and self.cluster.enabled else []
        for key, topic in self.output.model_dump(exclude_none=True).items():
            if self.kafka is None:
                raise ValueError(f"output.{key} needs [kafka], for its brokers and login")
            if feed := self.kafka.feed_for(topic):
                raise ValueError(f"output.{key} would be read as trades by the feed {feed.label}")
            if topic in taken:
                raise ValueError(f"output.{key} names a topic that has another use: {topic}")
            taken.append(topic)


@cache
def full_config() -> type[Config]:
    sections: dict[str, Any] = {name: model.config_field for name, model in models().items()}
    return create_model("Config", __base__=Config, **sections)
