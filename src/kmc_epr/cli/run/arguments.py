"""Snakemake's command line for a run, and what the user's part of it asks for."""

import io
from argparse import Namespace
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from snakemake.cli import parse_args, parse_config
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry
from snakemake_interface_executor_plugins.settings import SharedFSUsage

from kmc_epr.base.bundled_files import WORKFLOW
from kmc_epr.base.errors import KmcEprError
from kmc_epr.summary.forecast import CLUSTER_CORES

SNAKEFILE = WORKFLOW / "Snakefile"
# With any of these options, Snakemake runs no job, and what it prints is the point.
REPORTS = (
    *("dryrun", "lint", "list_rules", "list_target_rules", "print_compilation", "dag", "d3dag"),
    *("rulegraph", "filegraph", "summary", "detailed_summary", "archive", "containerize"),
    *("list_changes", "list_input_changes", "list_params_changes", "list_untracked"),
    *("list_conda_envs", "generate_unit_tests", "conda_create_envs_only"),
)
UPKEEP = (
    *("touch", "unlock", "cleanup_metadata", "cleanup_shadow", "conda_cleanup_envs"),
    *("container_cleanup_images", "delete_all_output", "delete_temp_output"),
)


@dataclass(frozen=True)
class Request:
    arguments: tuple[str, ...]  # all but the config file
    parsed: Namespace  # by Snakemake, with its profiles
    overrides: dict[str, Any]  # from --config
    local_cores: int | None  # None on a cluster
    is_verbose: bool

    @property
    def directory(self) -> Path:
        return Path(self.parsed.directory or "")

    @property
    def workers(self) -> int:
        """The cores that may work at once."""
        return self.local_cores or CLUSTER_CORES

    @property
    def is_upkeep(self) -> bool:
        return not self.parsed.dryrun and any(getattr(self.parsed, name) for name in UPKEEP)

    @property
    def is_watched(self) -> bool:
        """Whether Snakemake will run this study's jobs, and wait for them."""
        parsed = self.parsed
        only_reports = (parsed.report or parsed.reporter) and not parsed.report_after_run
        is_other_study = parsed.configfile or Path(parsed.snakefile) != SNAKEFILE
        runs_nothing = only_reports or any(getattr(parsed, name) for name in REPORTS + UPKEEP)
        return not (runs_nothing or is_other_study or parsed.immediate_submit)

    def command_line(self, config: Path) -> list[str]:
        """Our config file comes first, so that the user's own would replace it."""
        return ["--configfile", str(config), *self.arguments]

    def adding(self, *options: str) -> Self:
        """Adds options last, so that they count; but before a `--`, which targets follow."""
        given = self.arguments
        end = given.index("--") if "--" in given else len(given)
        return replace(self, arguments=(*given[:end], *options, *given[end:]))

    def on_cores(self, cores: int) -> Self:
        return replace(self.adding("--cores", str(cores)), local_cores=cores)


def _spelt_out(arguments: list[str]) -> list[str]:
    """Snakemake takes `--profile=NAME` and `--prof NAME` for `--profile NAME`."""
    words = []
    for argument in arguments:
        option, equals, value = argument.partition("=")
        if option.startswith("--pro") and "--profile".startswith(option):
            words += ["--profile", value] if equals else ["--profile"]
        else:
            words.append(argument)
    return words


def _with_bundled_profile(arguments: list[str]) -> list[str]:
    """Lets `--profile slurm` name a profile of ours."""
    return [
        str(WORKFLOW / "profiles" / argument)
        if before == "--profile"
        and argument in ("slurm", "generic")
        and not Path(argument).exists()
        else argument
        for before, argument in zip(["", *arguments], arguments, strict=False)
    ]


def _parse(arguments: list[str]) -> tuple[Namespace, dict[str, Any]]:
    # It would name the profile, or list all options.
    with redirect_stderr(printed := io.StringIO()):
        try:
            parsed = parse_args(arguments)[1]
            return parsed, parse_config(parsed.config)
        except SystemExit as stop:
            if not stop.code:  # after --help
                raise
            problem = printed.getvalue().strip().rpartition("\n")[2]
        except Exception as error:
            problem = str(error)
    raise KmcEprError(f"Snakemake refuses its arguments: {problem}")


def _with_own_source_caches(request: Request) -> Request:
    """A shared one lies in the home folder, where a compute node may be unable to write."""
    shared = set(request.parsed.shared_fs_usage)
    if SharedFSUsage.SOURCE_CACHE not in shared:
        return request
    rest = sorted(usage.item_to_choice() for usage in shared - {SharedFSUsage.SOURCE_CACHE})
    return request.adding("--shared-fs-usage", *rest or ["none"])


def read_request(cores: str | None, verbose: bool, users_arguments: list[str]) -> Request:
    users_arguments = _spelt_out(users_arguments)
    has_profile = "--profile" in users_arguments
    arguments = [
        *("--snakefile", str(SNAKEFILE)),
        *(() if has_profile and not cores else ("--cores", cores or "all")),
        # Without the `code` trigger, a new installation keeps the old one's finished jobs.
        *("--rerun-triggers", "mtime", "params", "input"),
        *("--scheduler", "greedy", "--rerun-incomplete", "--nolock"),
        *_with_bundled_profile(users_arguments),
    ]
    parsed, overrides = _parse(arguments)
    executor = ExecutorPluginRegistry().get_plugin(parsed.executor or "local")
    local_cores = (
        (parsed.cores or parsed.jobs or 1) if executor.common_settings.local_exec else None
    )
    request = Request(tuple(arguments), parsed, overrides, local_cores, verbose or parsed.verbose)
    return request if local_cores else _with_own_source_caches(request)
