"""The reference pages list everything that the code has, and nothing else."""

import ast
import dataclasses
import re
import runpy
import tomllib
from importlib import import_module

import pytest
import typer
from manual_pages import DOCS, PAGES, ROOT, blocks, read, sections

import runrecon as rr
from runrecon import bundled
from runrecon.cli.app import app
from runrecon.model.settings import SECTIONS

COMMANDS_PAGE, SETTINGS_PAGE = "reference/commands.md", "reference/settings.md"
FLAG = r"(?<![\w-])--?[a-z][a-z-]*"


def commands(group, *path):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, *path, name)
        else:
            yield " ".join([*path, name]), command


COMMANDS = dict(commands(typer.main.get_command(app)))


def option_rows(text):
    """Return the Default cell of each flag in the tables of options."""
    rows = re.findall(r"^\| (`-.*?) \|(.*?)\|", text, re.M)
    return {flag: default.strip(" `") for flags, default in rows for flag in re.findall(FLAG, flags)}


def test_each_command_has_a_section():
    headings = {name for name in sections(COMMANDS_PAGE, 3) if not name.endswith(" options")}
    assert headings == set(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_s_options_are_in_its_usage_and_in_a_table(name):
    parts = sections(COMMANDS_PAGE, 3)
    usage = re.search(r"```\n(.*?)```", parts[name], re.S)[1]
    assert usage.startswith(f"runrecon {name} ")
    shown = set(re.findall(FLAG, usage))
    rows = option_rows(sections(COMMANDS_PAGE, 2)["Shared arguments and options"])
    for group in re.findall(r"\[(\w+ options)\]", usage):
        shown |= set(option_rows(parts[group.capitalize()]))
    rows |= option_rows(parts[name])

    options = [option for option in COMMANDS[name].params if option.opts[0].startswith("-")]
    assert shown | set(option_rows(parts[name])) <= {flag for option in options for flag in option.opts}
    for option in options:
        assert shown & set(option.opts), f"The usage lacks {option.opts}"
        assert set(option.opts) <= set(rows), f"No table has {option.opts}"
        if option.default:
            assert rows[option.opts[0]] == str(getattr(option.default, "value", option.default))


def test_each_section_of_the_settings_is_described():
    assert set(sections(SETTINGS_PAGE, 2)) == {*SECTIONS, "Environment variables"}
    for _, text in blocks(SETTINGS_PAGE, "toml"):
        assert set(tomllib.loads(text)) <= set(SECTIONS)


def accepted_keys(model, settings):
    """Return the choices that runrecon offers in place of the unknown key in these settings."""
    with pytest.raises(rr.InputError) as refusal:
        rr.check(model, None, settings)
    return re.split(r", | and | or ", re.search(r"Choose from (.*)\.", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("section", "model", "unknown"),
    [
        ("data", "spawner-recruit", {"zzz": 1}),
        ("parameters", "nushagak", {"rbd": {"zzz": 1}}),
        ("parameters", "nushagak", {"log_bd": {"prior": {"distribution": "zzz"}}}),
        ("random_effects", "nushagak", {"zzz": 1}),
        ("search", "nushagak", {"zzz": 1}),
        ("report", "nushagak", {"zzz": 1}),
        *(("controls", model, {"zzz": 1}) for model in bundled.scripts(bundled.TEMPLATES)),
    ],
)
def test_each_key_of_a_section_is_described(section, model, unknown):
    text = sections(SETTINGS_PAGE, 2)[section]
    assert [key for key in accepted_keys(model, {section: unknown}) if f"`{key}`" not in text] == []


def test_each_role_and_key_of_a_river_s_columns_is_described():
    options = runpy.run_path(str(bundled.TEMPLATES / "_river_columns.py"))["OPTIONS"]
    text = sections(SETTINGS_PAGE, 2)["columns"]
    names = {*options, *(key for keys in options.values() for key in keys)}
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_api_reference_has_each_public_name_once():
    packages = ["runrecon", *(f"runrecon.{path.parent.name}" for path in ROOT.glob("src/runrecon/*/__init__.pyi"))]
    public = [f"{package}.{name}" for package in packages for name in import_module(package).__all__]
    listed = [name for page in PAGES for name in re.findall(r"^::: (\S+)", read(page), re.M)]
    assert sorted(listed) == sorted(public)


def test_each_field_of_a_template_is_in_its_guide():
    text = read("how-to/write-a-template.md")
    assert [field.name for field in dataclasses.fields(rr.Template) if f"`{field.name}" not in text] == []


def test_the_messages_of_a_failed_fit_are_quoted_as_the_source_has_them():
    texts = []
    for path in [*ROOT.glob("src/**/*.py"), *ROOT.glob("templates/*.py")]:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        texts += [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    source = "\n".join(texts)
    quotes = re.findall(r'^\| "(.*?)" \|', read("how-to/fit-failed.md"), re.M)
    assert len(quotes) > 50
    assert [quote for quote in quotes if not all(part.strip() in source for part in quote.split("…"))] == []


def test_the_files_that_the_page_on_the_engine_names_exist():
    paths = set(re.findall(r"`(\w+(?:/\w+)*(?:/\w+|\.py))`", read("engine.md"))) - {"__init__.py"}
    folders = [ROOT, ROOT / "src" / "runrecon", *ROOT.glob("tests/*")]
    assert len(paths) > 20
    assert [path for path in paths if not any((folder / path).exists() for folder in folders)] == []


def test_the_home_page_leads_to_every_page():
    reached = set()
    for index in "README.md", "models/README.md", "api/README.md":
        for target in re.findall(r"\]\(([^)#]+)", read(index)):
            reached.add(((DOCS / index).parent / target).resolve())
    assert [page for page in PAGES if (DOCS / page).resolve() not in reached] == ["README.md"]


def test_the_links_of_the_readme():
    """The site's strict build checks the links of every other page."""
    for target, anchor in re.findall(r'(?:\]\(|src=")([^)#"]+)#?([^)"]*)', read("../README.md")):
        assert (ROOT / target).is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(f"../{target}"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
