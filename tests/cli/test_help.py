"""The command's help."""

import pytest
import typer.main

from runrecon.cli.app import app
from runrecon.cli.help import EXAMPLES, JOBS

ROOT = typer.main.get_command(app)


def leaves(command, *path):
    if not hasattr(command, "commands"):
        return {" ".join(path): command}
    return {name: leaf for word, sub in command.commands.items() for name, leaf in leaves(sub, *path, word).items()}


def test_every_command_is_listed_under_a_job(command):
    assert leaves(ROOT).keys() == EXAMPLES.keys()
    out = command("--help")[1]
    assert all(f"\n{job}:\n" in out for job in JOBS)
    assert all(f"\n  {name} " in out for name in ROOT.commands)


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_shown_and_parses(name, command):
    status, out, _ = command(*name.split(), "--help")
    assert status == 0 and f"runrecon {name} {EXAMPLES[name]}" in out and "<bool>" not in out
    given = leaves(ROOT)[name].make_context(name, EXAMPLES[name].split()).params
    assert any(given.values())
