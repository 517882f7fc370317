"""The only internal names that these tests use. Follow them here when they move."""

from tickspill.service.cli import main
from tickspill.service.config.sections import full_config
from tickspill.service.research.fitting import Reading

Config = full_config()
READING_KEYWORDS = tuple(Reading.model_fields)


def build_parser():
    """With the arguments that a command adds only once it is chosen."""
    parser = main.build_parser()
    (commands,) = parser._subparsers._group_actions
    for command in commands.choices.values():
        command.complete()
    return parser
