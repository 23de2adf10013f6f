"""The entry point of the `prftps` command."""

from prftps.stopping import exit_on_stop


def main() -> None:
    exit_on_stop()  # before the imports, which are most of a short command's time
    from prftps import cli

    cli.main(prog_name="prftps")


if __name__ == "__main__":
    main()
