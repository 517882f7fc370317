"""The only internal names that these tests use. Follow them here when they move."""

from tickspill.service.cli.main import build_parser
from tickspill.service.config.sections import full_config
from tickspill.service.research.fitting import Reading

Config = full_config()
READING_KEYWORDS = tuple(Reading.model_fields)

__all__ = ["READING_KEYWORDS", "Config", "build_parser"]
