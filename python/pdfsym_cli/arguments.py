"""Flags from the library's groups of options, and back. Nothing here imports the library."""

import argparse
import re
import textwrap
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import Field, dataclass, fields
from typing import Any, NoReturn, get_args

from pdfsym_options import count, flags_of, help_of


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


@dataclass(frozen=True)
class Command:
    """A command that is being declared."""

    parser: ArgumentParser

    def add(
        self, *flags: str, text: str, is_input: bool = False, to: Any = None, **parsing: Any
    ) -> None:
        """Add an argument that only the command has. No output may replace an input."""
        text = _with_default(text, parsing.get("default"))
        action = (to or self.parser).add_argument(*flags, help=text, **parsing)
        if is_input:
            self.parser.get_default("files").append(action.dest)

    def one_of(self, required: bool = True) -> Any:
        """Return a group for arguments that exclude each other."""
        return self.parser.add_mutually_exclusive_group(required=required)

    def take(self, *groups: type, title: str | None = None, many_files: bool = False) -> None:
        """Add the flags of some groups of options, but for those that the command has already."""
        self.parser.get_default("option_groups").extend(groups)
        section = self.parser.add_argument_group(title) if title else self.parser
        for group in groups:
            helps = help_of(group)
            taken = {action.dest for action in self.parser._actions}
            for option in fields(group):
                if option.metadata and option.name not in taken:
                    self._add_option(section, option, helps[option.name], many_files)

    def _add_option(self, section: Any, option: Field[Any], text: str, many_files: bool) -> None:
        parsing = {key: value for key, value in option.metadata.items() if value is not None}
        flag = parsing.pop("name", _flag(option.name))
        is_file = parsing.pop("is_file")
        off = parsing.pop("off", None)
        types = get_args(option.type) or (option.type,)
        if bool in types:
            parsing["action"] = "store_true" if option.default is False else BooleanOptionalAction
        elif int in types or float in types:
            parsing.setdefault("type", count if int in types else float)
        if is_file and many_files:
            parsing["nargs"] = "+"
        text = re.sub(r"`(\w+)`", lambda name: _flag(name[1]), text)
        text = _with_default(text, option.default)
        # An option that is not given keeps the library's default.
        parsing |= {"dest": option.name, "default": argparse.SUPPRESS}
        self.add(flag, text=text, is_input=is_file, to=section, **parsing)
        if off:
            self.add(
                _flag(f"no_{option.name}"),
                text=off,
                to=section,
                action="store_false",
                dest=option.name,
                default=argparse.SUPPRESS,
            )


def new_command(
    commands: Any, name: str, run: str, summary: str, about: str, examples: str
) -> Command:
    """Add a command. `run` is MODULE.FUNCTION, and `summary` its line in the list of them."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(about, 79, break_on_hyphens=False),
        epilog="examples:\n" + textwrap.indent(textwrap.dedent(examples).strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    parser.set_defaults(run=run, option_groups=[], files=[])
    parser.set_defaults(output=None, plot=None, overwrite=False, scheduler=None)
    return Command(parser)


def chosen(options: Namespace, *groups: type) -> dict[str, Any]:
    """Return those options of some groups that were given."""
    return {name: getattr(options, name) for name in flags_of(*groups) if name in options}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _with_default(text: str, default: Any) -> str:
    if default in (None, (), argparse.SUPPRESS) or default is False or "default" in text:
        return text
    shown = "yes" if default is True else f"{default:g}" if type(default) is float else default
    return f"{text} The default is {shown}."
