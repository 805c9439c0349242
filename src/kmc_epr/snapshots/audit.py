"""Says what the snapshots confirm of a study, and what they leave open."""

from collections.abc import Iterator

from kmc_epr.formats.evidence import Evidence, Topic
from kmc_epr.formats.file_names import grouped
from kmc_epr.formats.script.applications import WITHOUT_ENERGY
from kmc_epr.formats.spparks import ENERGY, PROPENSITY
from kmc_epr.snapshots.runs import Run
from kmc_epr.snapshots.variants import Variants, label

MOST_NAMED = 3
WHAT_IT_TAKES = {
    Topic.CONSERVED: "that takes a run of two different frames",
    Topic.PLACES: "nothing in the files confirms the lattice; the columns `x y z` would",
    Topic.BOX: "that takes coordinates, and box bounds that fit them",
}


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return "; ".join(names[:MOST_NAMED]) + more


def first_of_each(by_file: list[dict]) -> list[str]:
    """Of the messages that files have under one key, only the first is given in full."""
    by_key = grouped((item for found in by_file for item in found.items()), lambda item: item[0])
    return [
        first + (f" (and the like in {len(others)} more file(s))" if others else "")
        for (_, first), *others in by_key
    ]


def _sentences(statements: list[tuple[str, str]]) -> list[str]:
    """Joins subjects with what is said of each. Those of which the same is said share one."""
    sentences = []
    for *others, (last, words) in grouped(statements, lambda statement: statement[1]):
        before = ", ".join(subject for subject, _ in others)
        sentences.append(f"{before} and {last}{words}" if before else f"{last}{words}")
    return sentences


def _what_is_lacking(topic: Topic, runs: list[Run], variants: Variants) -> str:
    if topic in WHAT_IT_TAKES:
        return WHAT_IT_TAKES[topic]
    by_energy = topic != Topic.RATES and variants.has_energy and variants.kind not in WITHOUT_ENERGY
    column = ENERGY if by_energy else PROPENSITY
    if all(any({column, PROPENSITY} & set(frame.derived) for frame in run.frames) for run in runs):
        return "the columns agree, but these frames would fit other choices as well"
    needs = "" if by_energy else " (SPPARKS writes it only with a solver)"
    return f"nothing in the files confirms them; the column `{column}` would{needs}"


def _by_what(topic: Topic, run: Run) -> list[str]:
    return [by for frame in run.frames if (by := frame.evidence.confirmed.get(topic))]


def doubts_of_a_sweep(variants: Variants, force: bool) -> Iterator[str]:
    """Snapshots come from one model, and a study may list several."""
    fitting = _some(list(map(label, variants.fitting)))
    if variants.fitting and variants.ruled_out:
        others = _some([label(variant) for variant, _ in variants.ruled_out])
        fate = "are kept by --force" if force else "are left out; --force keeps them"
        _, why = variants.ruled_out[0]
        yield f"the snapshots fit only {fitting}. The rows for {others} {fate}. {why}"
    if len({(v.parameters, v.density, v.particles) for v in variants.fitting}) > 1:
        yield (
            f"nothing in the snapshots tells which of these made them: {fitting}. Only that one's "
            "rows hold"
        )


def audit(runs: list[Run], variants: Variants, every: list[Evidence]) -> tuple[list[str], ...]:
    """Words what is confirmed and what is not checked, given the evidence of all files."""
    confirmed: list[tuple[str, str]] = []
    unchecked: list[tuple[str, str]] = []
    left_out = {topic for evidence in every for topic in evidence.contradictions}
    if Topic.NEIGHBOURS in left_out:  # other boundaries show as other neighbours
        left_out.add(Topic.BOUNDARIES)
    if not variants.model.conserved.particles:
        left_out.add(Topic.CONSERVED)
    for topic in (topic for topic in Topic if topic not in left_out):
        means = dict.fromkeys(by for run in runs for by in _by_what(topic, run))
        lacking = [run for run in runs if not _by_what(topic, run)]
        if means:
            where = f", in {len(runs) - len(lacking)} of {len(runs)} runs" if lacking else ""
            confirmed.append((topic, f", by {' and '.join(means)}{where}"))
        if lacking:
            where = f" in {_some([run.name for run in lacking])}" if means else ""
            unchecked.append((topic, f"{where}: {_what_is_lacking(topic, lacking, variants)}"))
    if not variants.has_energy and any(ENERGY in f.derived for run in runs for f in run.frames):
        unchecked.append(("`energy`", f": it has no fixed meaning for the {variants.kind} model"))
    return _sentences(confirmed), _sentences(unchecked)
