"""`tailgauge run`: one request, in this process or on a service."""

from typing import BinaryIO

import click


@click.command()
@click.argument("file", type=click.File("rb"))
def run(file: BinaryIO) -> None:
    """Run one request and print its result."""
    import engine
    from engine.spec import parse_request

    click.echo(engine.run(parse_request(file.read())).model_dump_json())
