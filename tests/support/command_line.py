"""The tree of smgwkit's commands, for tests that cover all of them."""

from functools import cache

import typer

from smgwkit.cli.main import COMMANDS, build_app


@cache
def all_commands():
    """Each command and group by its words, such as ("pki", "init")."""

    def walk(command, words):
        yield words, command
        for name in command.list_commands(None) if is_group(command) else ():
            yield from walk(command.get_command(None, name), (*words, name))

    return dict(walk(typer.main.get_command(build_app(list(COMMANDS))), ()))


def is_group(command):
    return hasattr(command, "list_commands")


def split_command(words):
    """The words that name a command or a group, and the rest."""
    name = max((name for name in all_commands() if tuple(words[: len(name)]) == name), key=len)
    return name, list(words[len(name) :])


def parse(words):
    """The command's name and each parameter's text, without running it. Raises for what it does not take."""
    name, rest = split_command(words)
    command = all_commands()[name]
    assert not is_group(command), f"no such command: smgwkit {' '.join(words)}"
    values, surplus, _ = command.make_parser(typer.Context(command)).parse_args(rest)
    assert not surplus, f"smgwkit {' '.join(name)} does not take {surplus}"
    return name, values
