"""The `jax-smoo` command."""

import argparse
import contextlib
import dataclasses
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

import jax_smoo

_UNREADABLE = "Error reading persistent compilation cache entry"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jax-smoo", description=jax_smoo.__doc__, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=jax_smoo.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    about = "find the fronts of a steel beam and of a small regression, and draw them"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    _add_demo_arguments(demo)

    about = "the front of reduced-rank regression on your own tables"
    front = commands.add_parser("front", help=about, description=about, allow_abbrev=False)
    _add_model_arguments(front)
    _add_split_arguments(front)
    _add_value_arguments(front)
    _add_file_arguments(front)
    return parser


def _add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--beijing",
        nargs="?",
        const=True,
        metavar="PATH",
        help="use the Beijing data, from a folder, the UCI archive or a download",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("front.png"), metavar="FILE", help="default: front.png"
    )


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="+",
        type=Path,
        metavar="TABLE",
        help="CSV or other text, .xlsx or Parquet files with the same columns; may be packed",
    )
    parser.add_argument(
        "--targets", nargs="+", required=True, metavar="COLUMN", help="the columns to predict"
    )
    parser.add_argument(
        "--features", nargs="+", metavar="COLUMN", help="default: all other usable columns"
    )
    parser.add_argument(
        "--rank", type=int, default=1, help="factors that the targets share (default: 1)"
    )


def _add_split_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--test-fraction",
        type=float,
        default=0.3,
        metavar="SHARE",
        help="share of rows held out from the end; 0 for none (default: 0.3)",
    )
    parser.add_argument(
        "--shuffle", action="store_true", help="hold out random rows, not the last ones"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="for --shuffle and the starting points (default: 0)"
    )


def _add_value_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns to read as labels",
    )
    parser.add_argument(
        "--missing",
        nargs="+",
        action="extend",
        default=[],
        metavar="VALUE",
        help="codes for missing values, such as -999, or age=99 for one column",
    )
    parser.add_argument(
        "--not-missing",
        nargs="+",
        action="extend",
        default=[],
        metavar="VALUE",
        help="values that only look like gaps or codes, such as the region NA",
    )
    parser.add_argument(
        "--skip-rows",
        nargs="+",
        action="extend",
        default=[],
        metavar="VALUE",
        help="leave out rows that hold a value, such as World, or sex=Both",
    )
    parser.add_argument(
        "--keep-totals", action="store_true", help="do not look for rows of totals or averages"
    )


def _add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sheet", metavar="NAME", help="or its number from 1 (default: the first with the targets)"
    )
    parser.add_argument(
        "--member",
        metavar="PATTERN",
        help="an archive's files, such as '*.csv' (default: the one with the targets)",
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)"
    )
    parser.add_argument("--encoding", help="such as cp1251 (default: detected)")
    parser.add_argument(
        "--out", type=Path, default=Path("front"), metavar="DIR", help="default: front"
    )


def _keep_compiled_code() -> None:
    """Turns on JAX's persistent cache, so that a second run skips compiling."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        import pooch

        folder = Path(pooch.os_cache("jax_smoo")) / "compiled"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _set_up_for_tables() -> None:
    # The fit is tiny, and JAX would reserve most of a GPU's memory for it.
    jax.config.update("jax_platforms", "cpu")
    # Strongly correlated features have large coefficients that cancel, and need the digits.
    jax.config.update("jax_enable_x64", True)
    _set_up()


def _set_up() -> None:
    import matplotlib

    matplotlib.use("Agg")
    _keep_compiled_code()


def _run_demo(args: argparse.Namespace) -> None:
    _set_up()
    from jax_smoo._cli import demo

    path = Path(args.beijing) if isinstance(args.beijing, str) else None
    demo.run(use_beijing=args.beijing is not None, path=path, out=args.out)


def _run_front(args: argparse.Namespace) -> None:
    from jax_smoo._cli.tables import command
    from jax_smoo._cli.tables.choices import Choices

    flags = {field.name: getattr(args, field.name) for field in dataclasses.fields(Choices)}
    choices = Choices(**flags)
    command.run(args.tables, choices, args.rank, args.out, _set_up_for_tables)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Prints a warning without its source line, or deletes the cache entry that it is about."""
    unreadable = re.match(_UNREADABLE + r" for '([\w.-]+)'", str(message))
    if unreadable:
        # JAX compiles the program again, but would never replace the entry.
        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{unreadable[1]}-*-cache"):
                entry.unlink()
    else:
        print(f"Warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _UNREADABLE)
            warnings.showwarning = _show_warning
            if args.command == "demo":
                _run_demo(args)
            else:
                _run_front(args)
    except (ValueError, OSError, MemoryError) as error:
        sys.stdout.flush()
        print(f"jax-smoo: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jax-smoo: interrupted", file=sys.stderr)
        return 130
    return 0
