"""`jaxgame export`."""

import argparse
from pathlib import Path

from jaxgame.cli._outputs import (
    add_output_arguments,
    add_target_argument,
    check_file,
    target,
    write_file,
)
from jaxgame.cli._report import Report
from jaxgame.cli._store_argument import add_store_argument, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store_argument(parser)
    add_target_argument(parser, "FILE", "the file to write: .csv, .xlsx or NetCDF (.nc)", "--out")
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    path: Path = target(args)
    check_file(path, args.force)
    with reading(args.store) as ds:
        write_file(ds, path)
    return Report("", {"out": path})
