"""The `kmc-epr` command line."""

import argparse
import logging
import sys
from importlib import import_module
from pathlib import Path

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.base.errors import KmcEprError, describe_os_error
from kmc_epr.base.machine import expanded, name_the_user, redirect_caches
from kmc_epr.base.version import __version__
from kmc_epr.base.workers import collect_seldom


def whole_numbers(text: str) -> list[int]:
    return [int(value) for value in text.split(",")]


def file_to_write(text: str) -> Path:
    """A shell leaves the ~ of `--output=~/name` as it is."""
    if not text or text.endswith("/"):
        raise argparse.ArgumentTypeError(f"{text!r} names no file")
    return expanded(text)


def _add_limits_on_the_bias(parser: argparse.ArgumentParser) -> None:
    bias = parser.add_argument_group("by the bias")
    bias.add_argument("--observable", metavar="NAME", action="append", help="repeat it for several")
    bias.add_argument("--within", metavar="LIMIT", help="1%% (the default), or an amount")
    bias.add_argument(
        "--scatter", metavar="SHARE", help="the least limit, as a share of the scatter between runs"
    )
    bias.add_argument(
        "--during", nargs=2, metavar=("T0", "T1"), help="the times at which a transient is judged"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="kmc-epr", description="Entropy production of parallel kinetic Monte Carlo."
    )
    parser.add_argument("--version", action="version", version=f"kmc-epr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    examples = ", ".join(sorted(path.stem for path in EXAMPLES.glob("*.yaml")))
    init = command("init", "write a commented study file to start from")
    init.add_argument("example", nargs="?", help=f"one of: {examples}")
    init.add_argument(
        "--from", dest="script", type=Path, metavar="SCRIPT", help="study a SPPARKS input script"
    )
    init.add_argument(
        "--program", metavar="PATH", help="your SPPARKS binary, to run it in place of our simulator"
    )
    init.add_argument(
        "--launcher", metavar="TEXT", help="starts its ranks, such as 'mpirun -np {ranks}'"
    )
    init.add_argument(
        "--ranks",
        type=whole_numbers,
        metavar="N,…",
        help="the real run's MPI ranks, one or several counts (default: by `processors`, or 1)",
    )
    init.add_argument(
        "--whole", action="store_true", help="study the script's own box, on its own ranks"
    )
    init.add_argument(
        "--core-minutes",
        type=float,
        metavar="X",
        help="the most processor time to spend on runs (default: 20)",
    )
    init.add_argument(
        "--var", dest="variables", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"),
        help="set a variable of the script, as SPPARKS's -var does",
    )  # fmt: skip
    init.add_argument(
        "--output",
        "-o",
        type=file_to_write,
        metavar="STUDY",
        help="the study file to write from the script",
    )

    check = command("check", "validate a study, and estimate its time, memory and disk")
    check.add_argument("study", type=Path)

    run = command("run", "run a study into ./results; arguments after -- go to Snakemake")
    run.add_argument("study", type=Path)
    run.add_argument("--cores", "-c", metavar="N", help="cores to use (default: all)")
    run.add_argument("--verbose", action="store_true", help="show Snakemake's own output")
    for guarded in (check, run):
        guarded.add_argument(
            "--force",
            action="store_true",
            help="go on although it is too large for this machine, or a start file does not fit",
        )

    advise = command("advise", "the report's verdict, or one for other limits or observables")
    advise.add_argument("results", type=Path, help="the folder results/<name>")
    rates = advise.add_argument_group("by the entropy rates")
    rates.add_argument("--per-event", type=float, help="the limit per move of the unsplit process")
    rates.add_argument("--tolerance", type=float, help="the limit per site and unit time")
    rates.add_argument("--quantity", type=str.lower, choices=("epr", "rer"))
    _add_limits_on_the_bias(advise)

    compare = command("compare", "the bias of runs that you already have")
    compare.add_argument("reference", type=Path, help="a folder with the unsplit runs")
    compare.add_argument("folders", type=Path, nargs="+", help="the same for each set-up")
    compare.add_argument("--study", type=Path, help="says how to measure dumps")
    compare.add_argument(
        "--time", metavar="COLUMN", help="the column of a table that holds the time"
    )
    compare.add_argument("--file", metavar="NAME", help="the file to read in each run's subfolder")
    compare.add_argument(
        "--output",
        "-o",
        type=expanded,
        default=Path("results", "compare"),
        metavar="FOLDER",
        help="for the results (default: results/compare)",
    )
    _add_limits_on_the_bias(compare)

    analyze = command("analyze", "the coefficients and true rates from another code's snapshots")
    analyze.add_argument("study", type=Path)
    analyze.add_argument("files", type=Path, nargs="+", help="SPPARKS dump or sites files, or .npy")
    analyze.add_argument(
        "--values",
        type=whole_numbers,
        metavar="V,V,…",
        help="each state's site value (default: 1,2,…); --values=-1,1 for spins",
    )
    analyze.add_argument("--column", metavar="NAME", help="the column that holds the site values")
    analyze.add_argument(
        "--force", action="store_true", help="go on although a file contradicts the study"
    )

    seams = command("seams", "whether a run that you have made carries the marks of its sectors")
    seams.add_argument(
        "files", type=Path, nargs="+", metavar="DUMP", help="its frames, pieces, or several runs"
    )
    seams.add_argument(
        "--ranks", required=True, metavar="N", help="those of the run: 512, or its grid as 8x8x8"
    )
    seams.add_argument(
        "--sector", choices=("yes", "2", "4", "8"), default="yes", help="as in the script"
    )
    seams.add_argument("--column", metavar="NAME", help="the column that holds the site values")
    seams.add_argument(
        "--time", type=float, help="read the frame nearest to this time (default: the last)"
    )
    for with_json in (advise, analyze, compare, seams):
        with_json.add_argument("--json", action="store_true", help="print JSON")

    errata = command("errata", "show the errors of arXiv:1605.02375 on a small ring")
    errata.add_argument("point", type=int, nargs="?", choices=range(1, 6))

    command("schema", "print the JSON schema of a study file")
    return parser


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    split = argv.index("--") if argv[:1] == ["run"] and "--" in argv else len(argv)
    arguments = vars(_parser().parse_args(argv[:split]))
    name = arguments.pop("command")
    if name == "run":
        arguments["snakemake_arguments"] = argv[split + 1 :]
        collect_seldom()
    logging.basicConfig(format="warning: %(message)s")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack Δ
    try:
        redirect_caches()
        name_the_user()
        getattr(import_module(f"kmc_epr.cli.{name}"), name)(**arguments)
    except KmcEprError as error:
        print(f"kmc-epr: {error}", file=sys.stderr)
    except OSError as error:
        print(f"kmc-epr: {describe_os_error(error)}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1
