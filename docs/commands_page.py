"""The command line's parser, with its examples marked as code for the manual."""

import argparse

from pdfsym_cli.parser import build_parser


def parser() -> argparse.ArgumentParser:
    """Return the parser that docs/commands.md shows."""
    found = build_parser()
    for action in found._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                command.epilog = command.epilog.replace("examples:\n", "Examples::\n\n")
    return found
