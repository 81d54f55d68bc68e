"""Whatever a release has offered is still there: names, arguments, defaults, flags and recipe keys.

`released.toml` lists them. Add to it at each release, and never take from it.
"""

import ast
import inspect
import io
import pkgutil
import re
import tomllib
from contextlib import redirect_stdout, suppress
from pathlib import Path

import jsonargparse
import pytest

from dtam_torch.cli import main
from dtam_torch.training import cli
from dtam_torch.training.recipes import shipped_recipes

PROGRAMS = {"dtam": main, "dtam-train": cli.main}
RELEASED = tomllib.loads(Path(__file__).with_name("released.toml").read_text(encoding="utf-8"))


def parameters(name):
    """The signature without its annotations, as `(a, b=1, *, c=2)`."""
    signature = inspect.signature(pkgutil.resolve_name(name))
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(bare))


def parse(signature):
    """The positional names, and every name with its default or None."""
    found = ast.parse(f"def f{signature}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults + found.kw_defaults
    pairs = zip(found.args + found.kwonlyargs, defaults, strict=True)
    return [each.arg for each in found.args], {a.arg: d and ast.unparse(d) for a, d in pairs}


def flags_and_choices(command):
    program, *arguments = command.split()
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        PROGRAMS[program]([*arguments, "--help"])
    flags = re.findall(r"(?:^  |, )(--?[\w.-]+)", text.getvalue(), re.MULTILINE)
    choices = re.findall(r"\w+(?=\|)|(?<=\|)\w+", text.getvalue())
    return {*flags, *choices}


def recipe_keys(name):
    return set(jsonargparse.ArgumentParser().add_class_arguments(pkgutil.resolve_name(name)))


@pytest.mark.parametrize("module", RELEASED["python"])
def test_every_call_still_means_the_same(module):
    for entry in RELEASED["python"][module]:
        name, bracket, rest = entry.partition("(")
        pkgutil.resolve_name(f"{module}:{name}")
        if bracket:
            old_order, old = parse(bracket + rest)
            order, new = parse(parameters(f"{module}:{name}"))
            assert order[: len(old_order)] == old_order, name
            for argument, default in old.items():
                assert argument in new and default in (None, new[argument]), (name, argument)
            assert all(new[argument] for argument in new.keys() - old.keys()), name


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_the_flags(command):
    assert set(RELEASED["commands"][command].split()) <= flags_and_choices(command)


def test_the_recipes_and_their_keys():
    assert set(RELEASED["recipes"].split()) <= shipped_recipes().keys()
    for name, keys in RELEASED["recipe-keys"].items():
        assert set(keys.split()) <= recipe_keys(f"dtam_torch.training.{name}"), name
