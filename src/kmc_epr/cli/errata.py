"""`kmc-epr errata`: shows each of the paper's errors, computed afresh on a ring of eight sites."""

from math import factorial

from kmc_epr.base.arrays import Array
from kmc_epr.methods.exact.series import PowerSeries
from kmc_epr.methods.exact.solver import solve
from kmc_epr.methods.exact.state_space import colour_rates
from kmc_epr.simulator.system import System
from kmc_epr.study.lattice_plan import plan_lattice
from kmc_epr.study.loading import load_study

ADSORPTION, EXCLUSION = {"kind": "adsorption"}, {"kind": "exclusion"}


def _ring(model: dict[str, str], scheme: str, dt: float) -> tuple[System, Array]:
    sweep = {"decomposition": "stripes", "width": 4, "scheme": scheme, "dt": dt}
    study = load_study({"model": model, "lattice": {"shape": [8]}, "sweep": sweep})
    job = plan_lattice(study).points[0].chains
    return job.point.system(), job.starts[0].states(job.point)


def _leading(model: dict[str, str], scheme: str) -> dict[str, float]:
    system, start = _ring(model, scheme, 1.0)
    series = PowerSeries(colour_rates(system, start)[1], system.scheme)
    by_state = series.coefficients()
    if model == ADSORPTION:
        by_state["literal"] = series.papers_d(factorial(series.order))
        by_state["diagonal"] = series.diagonal_term()
        by_state["corrected"] = series.papers_d(2) + by_state["diagonal"]
    return {name: float(series.law @ values) for name, values in by_state.items()}


def _strang_is_reversible() -> None:
    print("1. Strang produces no entropy for single-site moves, at any Δt.")
    for dt in (0.1, 1.0):
        exact = solve(*_ring(ADSORPTION, "strang", dt))
        print(
            f"   Δt = {dt:<4g} EPR = {exact['epr']:.1e}   "
            f"RER = {exact['rer']:.6e}   I = {exact['discrepancy']:.6e}"
        )


def _appendix_misses_a_term() -> None:
    print("2. The appendix's D for Strang lacks the σ' = σ term, and has the wrong factor in M.")
    leading = _leading(ADSORPTION, "strang")
    print(f"   as printed {leading['literal']:.6e}   missing term {leading['diagonal']:.6e}")
    print(f"   corrected  {leading['corrected']:.6e}   E − A {leading['E'] - leading['A']:.6e}")


def _law_is_kept() -> None:
    print("3. Lie keeps the stationary law; at large Δt it is the leading term that fails.")
    e = _leading(ADSORPTION, "lie")["E"]
    for dt in (0.01, 0.1, 1.0):
        exact = solve(*_ring(ADSORPTION, "lie", dt))
        print(
            f"   Δt = {dt:<4g} distance from μ = {exact['tv']:.1e}   "
            f"E·Δt / EPR = {e * dt / exact['epr']:.3f}"
        )


def _diffusion_is_one_way() -> None:
    print("4. For diffusion the EPR is not O(Δt): some steps have no reverse.")
    for scheme in ("lie", "strang"):
        leading, exact = _leading(EXCLUSION, scheme), solve(*_ring(EXCLUSION, scheme, 0.1))
        print(
            f"   {scheme:<6} E = {leading['E']:.6g}   W = {leading['W']:.6g}   "
            f"at Δt = 0.1, EPR = {exact['epr']:.6g}"
        )


def _origin_biases_density() -> None:
    print("5. Hops owned by their origin bias the stationary law; hops owned by their bond do not.")
    for owner in ("origin", "bond"):
        exact = solve(*_ring(EXCLUSION | {"hop_owner": owner}, "lie", 1.0))
        print(f"   {owner:<6} lie at Δt = 1, distance from μ = {exact['tv']:.3g}")


POINTS = (
    _strang_is_reversible,
    _appendix_misses_a_term,
    _law_is_kept,
    _diffusion_is_one_way,
    _origin_biases_density,
)


def errata(point: int | None) -> None:
    for show in [POINTS[point - 1]] if point else POINTS:
        show()
