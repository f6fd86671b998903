"""The command line: a thin layer over the models. It imports nothing heavy until it must."""


def main() -> None:
    from tvopt.cli.app import app

    app(prog_name="tvopt")
