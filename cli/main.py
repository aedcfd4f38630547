"""The entry point. It imports only the command that was asked for, and turns errors into exit codes."""

import errno
import io
import os
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import NoReturn

import typer

from ..base.errors import RefusedError, SmgwkitError
from ..base.text import printable

# Each has a module of its name in commands/, which defines `app` (a group) or `command`.
COMMANDS = {
    "demo": "Steer a charging car through a gateway over HKS3, HKS4 and HKS5, and judge the run.",
    "lab": "Run scenarios, or a lab to connect your own CLS or aEMP to.",
    "check": "Check your CLS, aEMP or gateway against the standard. This is no certification.",
    "pki": "Make and run a test PKI, and lint anyone's certificates.",
    "keys": "Manage key tokens and the layered keys that protect messages from end to end.",
    "profiles": "Validate, write and convert gateway profiles.",
    "gateway": "Run a gateway.",
    "gwa": "Run the gateway administrator, and administer gateways through it.",
    "ems": "Run the energy manager of a house.",
    "aemp": "Run the grid operator's or supplier's side, and steer its sites.",
    "tunnel": "Offer either end of a tunnel as a local TCP port.",
    "prices": "Read day-ahead price files.",
    "plan": "Find the cheapest charging plan for a request.",
    "backtest": "Replay a price file and compare ways of charging.",
    "meter": "Decode and read meters.",
    "grid": "Estimate a feeder's state, derive phases and quotas, and run studies.",
}


def build_app(loaded: list[str]) -> typer.Typer:
    """Build the command line, with real commands for `loaded` and only a help line for the rest."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name, summary in COMMANDS.items():
        module = import_module(f".commands.{name}", __package__) if name in loaded else None
        if module is None:
            app.command(name, short_help=summary)(lambda: None)
        elif hasattr(module, "app"):
            app.add_typer(module.app, name=name, help=summary, no_args_is_help=True)
        else:
            app.command(name, short_help=summary)(module.command)
    return app


@cache
def _command_line(first_word: str) -> Callable[..., object]:
    """Cached, since building a group takes longer than most of its commands, and `main` may be called many times."""
    return typer.main.get_command(build_app([first_word]))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"smgwkit {version('smgwkit')}")
        raise typer.Exit


def _root(
    _version: bool = typer.Option(False, "--version", help="Show the version.", callback=_show_version, is_eager=True),
) -> None:
    """The German Smart Meter Gateway infrastructure on a laptop.

    Exit status: 0 success, 1 what was examined is at fault, 2 it could not be examined.
    """


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    _tolerate_any_letter(sys.stdout)
    first_word = next((argument for argument in arguments if not argument.startswith("-")), "")
    try:
        try:
            _command_line(first_word)(arguments, prog_name="smgwkit")
        finally:
            sys.stdout.flush()  # Here, where a closed pipe or a full disk can still be answered.
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        _drop_output()
        sys.exit(141)
    except SmgwkitError as error:
        _fail(str(error), 1 if isinstance(error, RefusedError) else 2)
    except OSError as error:
        if error.filename is None and error.errno != errno.ENOSPC:
            raise
        if error.filename is None:
            _drop_output()
        _fail(f"{error.filename or 'cannot write'}: {error.strerror}", 2)


def _tolerate_any_letter(stream: object) -> None:
    """A name with an umlaut must not end a command on an ASCII terminal."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="backslashreplace")


def _drop_output() -> None:
    """Keep Python from trying once more, as it exits, to write what nobody takes."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, status: int) -> NoReturn:
    print("error:", "\n".join(printable(line) for line in message.split("\n")), file=sys.stderr)
    sys.exit(status)
