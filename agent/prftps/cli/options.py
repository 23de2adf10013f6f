"""Option types that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from prftps.errors import InputError
from prftps.net.address import Address

T = TypeVar("T")

FOLDER = click.Path(file_okay=False, path_type=Path)
FILE = click.Path(dir_okay=False, path_type=Path)


def parsed(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Make an option type that shows its parser's own message."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise click.BadParameter(str(error)) from None

    return convert


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError("write numbers with commas between them, such as 0.5,-1,2") from None


state = click.option("--state", type=FOLDER, required=True, help="The folder for keys and state.")
bind = click.option(
    "--bind", type=parsed(Address.parse), required=True, metavar="HOST:PORT", help="Where to listen."
)
advertise = click.option(
    "--advertise",
    type=parsed(Address.parse),
    metavar="HOST:PORT",
    help="What others should dial, if not the bound address.",
)
site_file = click.option("--site", "site_file", type=FILE, help="This site's data and policy, in TOML.")
data = click.option("--data", type=FILE, help="This site's data, in place of any that --site names.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
allow_two_agents = click.option(
    "--allow-two-agents", is_flag=True, help="Accept a job of two, in which each learns the other's input."
)
