"""What aggregation needs to know about a study, as plain data."""

from dataclasses import replace
from typing import Any

from kmc_epr.study.plan import Plan


def summary_request(plan: Plan) -> dict[str, Any]:
    study = plan.loaded.study
    return {
        "name": study.name,
        "model": study.model.kind,
        "states": list(plan.model.states),
        "conserved": plan.model.conserves_particles,
        "axes": plan.axes,
        "burn_in": study.run.burn_in,
        "starts": [start.label for start in plan.points[0].chains.starts],
        "points": [
            {
                "coordinates": planned.coordinates,
                "facts": planned.facts | {"point": replace(planned.point, file=None).to_json()},
                "skipped": planned.skipped,
                "traces": [job.name for job, _ in planned.jobs if not job.is_exact],
                "exact": [job.name for job, _ in planned.jobs if job.is_exact],
            }
            for planned in plan.points
        ],
    }
