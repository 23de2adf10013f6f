from prftps.cli import main

main(prog_name="prftps")
