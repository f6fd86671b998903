"""The command line: a thin layer over the models. Nothing heavy is imported until a command runs."""


def main() -> None:
    from tvopt.cli.app import app

    app(prog_name="tvopt")
