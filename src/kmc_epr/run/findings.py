"""How a surveyor's findings are stored: the numbers as variables, and the text as attributes."""

from collections.abc import Mapping
from typing import Any

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import Estimate, Status
from kmc_epr.methods.protocol import Finding

SUFFIXES = {"value": "", "ci_low": "_low", "ci_high": "_high", "ess": "_ess"}


def finding_values(findings: Mapping[str, Finding]) -> dict[str, float]:
    return {
        name + suffix: getattr(finding.estimate, field)
        for name, finding in findings.items()
        for field, suffix in SUFFIXES.items()
    }


def finding_attributes(findings: Mapping[str, Finding]) -> dict[str, Any]:
    texts = {
        name: {"status": estimate.status.value, "flag": estimate.flag, "note": note}
        for name, (estimate, note) in findings.items()
    }
    return {"findings": texts}


def stored_findings(
    values: Mapping[str, Array], attributes: Mapping[str, Any]
) -> dict[str, Finding]:
    findings = {}
    for name, text in attributes["findings"].items():
        numbers = {field: float(values[name + suffix]) for field, suffix in SUFFIXES.items()}
        estimate = Estimate(**numbers, flag=text["flag"], status=Status(text["status"]))
        findings[name] = Finding(estimate, text["note"])
    return findings
