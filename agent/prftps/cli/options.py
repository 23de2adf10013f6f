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


state = click.option(
    "--state",
    type=FOLDER,
    required=True,
    help="The state folder. An agent's holds its key, checkpoint and result.json. The coordinator's holds "
    "its key, the members, the jobs and the invites.",
)
bind = click.option(
    "--bind",
    type=parsed(Address.parse),
    required=True,
    metavar="HOST:PORT",
    help="The address to listen on. An agent that is given port 0 picks a free port, and keeps it on "
    "restart.",
)
advertise = click.option(
    "--advertise",
    type=parsed(Address.parse),
    metavar="HOST:PORT",
    help="The address that others should connect to, if it is not that of --bind. An agent's goes to its "
    "neighbours, and the coordinator's into the invites.",
)
site_file = click.option(
    "--site",
    "site_file",
    type=FILE,
    help="The site file (TOML), which names this site's data and sets its policy.",
)
data = click.option(
    "--data", type=FILE, help="This site's data file, with no site file or in place of the one that it names."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")
allow_two_agents = click.option(
    "--allow-two-agents",
    is_flag=True,
    help="Consent to a job with only two agents, in which each learns the other's input.",
)
