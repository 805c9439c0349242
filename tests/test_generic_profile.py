"""The PBS Pro, Torque, SGE and LSF scripts, against stand-ins for the schedulers' commands."""

import ast
import json
import shlex
import shutil
import sys

import pytest
from support import ROOT, command

PROFILE = ROOT / "workflow" / "profiles" / "generic"
SUBMITTED = {
    "pbs": "7.head",
    "torque": "7.head",
    "sge": 'Your job 7 ("STDIN") has been submitted',
    "lsf": "Job <7> is submitted to default queue <normal>.",
}
GONE = {
    "pbs": "qstat: 7.head Job has finished, use -x or -H to obtain historical job information",
    "torque": "qstat: Unknown Job Id Error 7.head",
    "sge": "Following jobs do not exist: \n7",
    "lsf": "Job <7> is not found",
}
BANNER = "Memory reservation is (MB): 2048\n2048\n2.5GB free; see job <12> of 2024.q1"


def says(text):
    return f"printf '%s\\n' {shlex.quote(text)}"


class Site:
    """A folder to run in, with nothing but stand-ins, sh and touch on its PATH."""

    def __init__(self, folder, name):
        self.folder, self.name = folder, name
        self.variables = {"PATH": str(folder), "KMC_EPR_SCHEDULER": name}
        self.submitter, self.query = ("bsub", "bjobs") if name == "lsf" else ("qsub", "qstat")
        for program in ("sh", "touch"):
            (folder / program).symlink_to(shutil.which(program))
        self.install("bkill" if name == "lsf" else "qdel", 'echo "$@" >> cancelled')
        self.answer_submissions(SUBMITTED[name])

    def install(self, program, body):
        (self.folder / program).write_text(f"#!/bin/sh\n{body}\n")
        (self.folder / program).chmod(0o755)

    def answer_submissions(self, answer):
        ids = "PBS_JOBID=7.head.example.org JOB_ID=7 LSB_JOBID=7"
        self.install(self.submitter, f'echo "$@" > arguments; {ids} sh; {says(answer)}')

    def run(self, script, *arguments, **options):
        options = self.variables | options
        return command(
            sys.executable, "-S", PROFILE / script, *arguments, cwd=self.folder, **options
        )

    def submit(self, ending="true", cores=2, **options):
        properties = {"threads": cores, "resources": {"mem_mb": 1000, "runtime": 65}}
        script = self.folder / "a job.sh"
        script.write_text(f"# properties = {json.dumps(properties)}\n{ending}\n")
        return self.run("submit.py", script.name, **options)

    def read(self, name):
        path = self.folder / name
        return path.read_text() if path.exists() else ""


@pytest.fixture
def site(tmp_path, name):
    return Site(tmp_path, name)


every_scheduler = pytest.mark.parametrize("name", SUBMITTED)


@pytest.mark.parametrize(("ending", "status"), [("true", "success"), ("false", "failed")])
@every_scheduler
def test_a_job_is_submitted_and_followed(site, ending, status):
    job = site.submit(ending).strip()
    for non_answer in ("echo cannot connect to the server; exit 1", "true", r"printf '\377'"):
        site.install(site.query, non_answer)
        assert site.run("status.py", job) == "running\n"
    site.install(site.query, f"{says(GONE[site.name])} >&2; exit 1")
    assert site.run("status.py", job) == f"{status}\n"
    assert not site.read("cancelled")


@pytest.mark.parametrize(
    ("name", "answer", "job"),
    [
        *((name, f"{BANNER}\n{SUBMITTED[name]}\n{BANNER}", "7") for name in ("sge", "lsf")),
        *((name, f"{BANNER}\n7.head\n{BANNER}", "7.head") for name in ("pbs", "torque")),
        ("torque", "Using 2 cores\n7\nCharged to project 12", "7"),
        ("sge", "Using 2 cores\n7\nCharged to project 12", "7"),
    ],
)
def test_the_id_is_found_among_banners_and_recorded(site, answer, job):
    site.answer_submissions(answer)
    (site.folder / "ids").write_text("6\n")
    assert site.submit(KMC_EPR_SUBMITTED="ids") == f"{job}\n"
    assert site.read("ids") == f"6\n{job}\n"


@pytest.mark.parametrize("exit_status", [0, 1])
@every_scheduler
def test_a_refusal_is_shown_and_not_taken_for_an_id(site, exit_status):
    site.install(site.submitter, f"echo Over the limit of 100 jobs; exit {exit_status}")
    assert "Over the limit" in site.submit(succeeds=False, KMC_EPR_SUBMITTED="ids")
    assert not site.read("ids")


@pytest.mark.parametrize(
    ("variable", "value", "named"),
    [
        ("KMC_EPR_SCHEDULER", "slurm", "KMC_EPR_SCHEDULER"),
        ("KMC_EPR_SCHEDULER", "pbs", "qsub is not on the PATH"),
        ("KMC_EPR_MEMORY_PER", "node", "job, core"),
        ("KMC_EPR_SUBMIT_OPTIONS", "-q 'long", "KMC_EPR_SUBMIT_OPTIONS"),
        ("KMC_EPR_SUBMITTED", "no/such/file", "no/such/file"),
    ],
)
@pytest.mark.parametrize("name", ["lsf"])
def test_a_bad_setting_is_named_before_anything_is_submitted(site, variable, value, named):
    assert named in site.submit(succeeds=False, **{variable: value})
    assert not site.read("arguments")


def complexes(*rows):
    header = "#name shortcut type relop requestable consumable default urgency\n#-------"
    lines = [f"{name} {name} MEMORY <= {flags} 0 0" for name, flags in rows]
    return {"qconf": "\n".join([header, *lines])}


STOCK = ("mem_free", "YES NO"), ("h_vmem", "YES NO")
PER_TASK = {"bparams": "\tMBD_SLEEP_TIME = 10\n\tRESOURCE_RESERVE_PER_TASK = Y"}


@pytest.mark.parametrize(
    ("name", "answers", "settings", "request_"),
    [
        (
            "pbs",
            {"qstat": "pbs_version = 23.06"},
            {},
            "select=1:ncpus=2:mem=1000mb -l walltime=1:05:00",
        ),
        ("pbs", {"qstat": "Version: 6.1.3\nCommit: 0"}, {}, "-l nodes=1:ppn=2,mem=1000mb -l wall"),
        ("pbs", {"qstat": "version: 2.5.13"}, {}, "-l nodes=1:ppn=2,mem=1000mb"),
        ("torque", {}, {}, "-l nodes=1:ppn=2,mem=1000mb"),
        ("lsf", {}, {}, "-n 2 -W 1:05 -R span[hosts=1] rusage[mem=1000MB]"),
        ("lsf", {"bparams": "RESOURCE_RESERVE_PER_TASK = N"}, {}, "mem=1000MB"),
        ("lsf", {"bparams": "RESOURCE_RESERVE_PER_SLOT = y"}, {}, "mem=500MB"),
        ("lsf", PER_TASK, {}, "mem=500MB"),
        ("lsf", PER_TASK, {"MEMORY_PER": "job"}, "mem=1000MB"),
        ("lsf", {}, {"MEMORY_PER": "core"}, "mem=500MB"),
        ("lsf", {}, {"SUBMIT_OPTIONS": "-q long -M {mb}MB"}, "] -q long -M 1000MB"),
        ("sge", {}, {}, "-l mem_free=500M,h_rt=1:05:00 -pe smp 2"),
        ("sge", {}, {"SGE_PE": "threads"}, "-pe threads 2"),
        ("sge", complexes(*STOCK), {}, "-l mem_free=1000M,h_rt"),
        ("sge", complexes(*STOCK), {"SGE_MEMORY": "h_vmem"}, "-l h_vmem=1268M,h_rt"),
        ("sge", complexes(("h_vmem", "YES YES")), {}, "-l h_vmem=1268M,h_rt"),
        ("sge", complexes(("h_vmem", "YES JOB")), {}, "-l h_vmem=2536M,h_rt"),
        ("sge", complexes(("h_vmem", "NO YES")), {}, "-l mem_free=500M,h_rt"),
        (
            "sge",
            complexes(("mem_free", "YES YES"), ("h_vmem", "FORCED NO")),
            {},
            "mem_free=500M,h_vmem=1268M",
        ),
        ("sge", {}, {"SGE_MEMORY": "mem", "MEMORY_PER": "job"}, "-l mem=1000M,h_rt"),
    ],
)
def test_resources_are_asked_for_as_the_site_counts_them(site, answers, settings, request_):
    for program, answer in answers.items():
        site.install(program, says(answer))
    site.submit(**{f"KMC_EPR_{key}": value for key, value in settings.items()})
    assert request_ in site.read("arguments")


def pbs_listing(state, comment="none"):
    return says(
        f"Job Id: 7\n    job_state = {state}\n    comment = {comment}\n"
        "    Variable_List = NOTE=unknown job"
    )


def sge_listing(state, details="job_number: 7"):
    table = (
        "job-ID  prior   name       user         state submit/start at     queue  slots\n"
        "     77 0.55500 STDIN      me           Eqw   01/02/2026 10:00:00            1\n"
        f"      7 0.55500 STDIN      me           {state:5} 01/02/2026 10:00:00            1"
    )
    return f'if [ "$1" = -j ]; then {says(details)}; else {says(table)}; fi'


def lsf_listing(state):
    return says(f"Not DONE: maintenance\nJOBID USER STAT QUEUE\n7     me   {state} normal")


def cases(name, listing, states):
    return [pytest.param(name, listing(state), id=f"{name}-{state}") for state in states.split()]


@pytest.mark.parametrize(
    ("name", "listing"),
    [
        *cases("pbs", pbs_listing, "B E H M Q R S T U W"),
        *cases("sge", sge_listing, "qw hqw hRwq r t Rr s S T"),
        *cases("lsf", lsf_listing, "PEND PROV WAIT RUN PSUSP USUSP SSUSP UNKWN"),
    ],
)
def test_a_job_that_waits_or_runs_is_left_alone(site, listing):
    site.install(site.query, listing)
    assert site.run("status.py", "7") == "running\n"
    assert not site.read("cancelled")


@pytest.mark.parametrize(
    ("name", "listing"),
    [
        *cases("pbs", pbs_listing, "C F X"),
        *cases("sge", sge_listing, "dr dt"),
        *cases("lsf", lsf_listing, "DONE EXIT"),
    ],
)
def test_an_ended_job_that_is_still_listed_is_judged_by_its_mark(site, listing):
    site.install(site.query, listing)
    assert site.run("status.py", "7") == "failed\n"
    site.submit()
    assert site.run("status.py", "7") == "success\n"


@pytest.mark.parametrize(
    ("name", "listing", "reason"),
    [
        ("pbs", pbs_listing("H", "job held, too many failed attempts to run"), "failed attempts"),
        ("sge", sge_listing("Eqw", "error reason    1:     can't chdir"), "can't chdir"),
        ("sge", sge_listing("Ehqw"), "Ehqw"),
        ("lsf", lsf_listing("ZOMBI"), "ZOMBI"),
    ],
    ids=["held", "Eqw", "Ehqw", "ZOMBI"],
)
def test_a_stuck_job_is_cancelled_and_fails(site, listing, reason):
    site.install(site.query, listing)
    message, status = site.run("status.py", "7").splitlines()
    assert reason in message
    assert (status, site.read("cancelled")) == ("failed", "7\n")


@every_scheduler
def test_jobs_are_cancelled(site):
    site.run("cancel.py")
    site.run("cancel.py", "7", "8")
    assert site.read("cancelled") == "7 8\n"


def test_a_command_that_hangs_gives_no_answer():
    script = "import schedulers as s; s.ANSWER_SECONDS = 0.05; print(repr(s.ask('sleep', '999')))"
    assert command(sys.executable, "-Bc", script, cwd=PROFILE) == "''\n"


@pytest.mark.parametrize("path", sorted(PROFILE.glob("*.py")), ids=lambda path: path.name)
def test_an_old_system_python_can_read_the_scripts(path):
    assert ast.parse(path.read_text(), feature_version=(3, 6)).body
