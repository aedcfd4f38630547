import subprocess
import sys

import pytest

from support.command_line import all_commands

# Prints each module that running the command line adds to those of typer, which it cannot do without.
PROBE = """
import sys, typer
before = set(sys.modules)
from smgwkit.cli.main import main
try:
    main(sys.argv[1:])
finally:
    print(*set(sys.modules) - before, file=sys.stderr)
"""


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_and_version_load_no_command_and_no_other_library(option):
    run = subprocess.run([sys.executable, "-c", PROBE, option], capture_output=True, text=True, check=True)
    assert "smgwkit" in run.stdout
    loaded = set(run.stderr.split())
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names <= {"smgwkit", "typer", "click"}
    own = {name.removeprefix("smgwkit.") for name in loaded if name.startswith("smgwkit.")}
    assert own <= {"base", "base.errors", "base.imports", "base.text", "cli", "cli.main"}
    assert not loaded & {"asyncio", "ssl", "sqlite3"}


def test_the_help_explains_every_command_and_parameter():
    commands = all_commands().items()
    assert [name for name, command in commands if not command.help] == []
    assert [(name, each.name) for name, command in commands for each in command.params if not each.help] == []
