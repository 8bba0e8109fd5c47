"""`jaxgame examples`."""

import argparse

from jaxgame.cli._report import Report
from jaxgame.cli._spec import examples
from jaxgame.common._errors import unknown
from jaxgame.common._text import columns


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to print")


def run(args: argparse.Namespace) -> Report:
    texts = {name: path.read_text(encoding="utf-8") for name, path in examples().items()}
    if args.name is None:
        # An example's first line is a comment that says what it shows.
        titles = {name: text.partition("\n")[0].lstrip("# ") for name, text in texts.items()}
        advice = "Copy one with `jaxgame examples NAME > spec.toml`. It says how to run it."
        return Report(f"{columns(titles.items())}\n\n{advice}", titles)
    if args.name not in texts:
        raise unknown("example", args.name, texts)
    return Report(texts[args.name].rstrip("\n"), {"name": args.name, "spec": texts[args.name]})
