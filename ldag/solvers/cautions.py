"""What the user should be warned of in a solution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ldag.atom.spin import Spin
from ldag.bands import Bands
from ldag.lattice.zone import native_spin, promoted_wedge
from ldag.local.renormalisation import LOCALISED_Z, PARTLY_FILLED
from ldag.solvers.dressing import TRACE
from ldag.solvers.observables import Local
from ldag.solvers.sites import System
from ldag.solvers.state import State
from ldag.solvers.transfer import has_run_away
from ldag.solvers.valences import EDGE_WEIGHT

NOTICEABLE = 1e-3  # eV of averaging


def cautions(states: list[State], local: dict[int, Local], smearing: float) -> list[str]:
    """For the first of these states."""
    state, system = states[0], states[0].problem.system
    found = [*_of_state(state, smearing), *_of_smearing(state, smearing), *_of_data(system, local)]
    lower = (other for other in states if other.converged and other.total_energy < state.total_energy)
    if not state.at_fixed_potentials and any(map(_has_run_away, lower)):
        found.append("a state in which the double counting has driven charge between the shells lies lower")
    if state.converged and not all(other.converged for other in states):
        found.append(
            "the descent from one of the starting points did not converge, so a lower state may exist"
        )
    return found


def _has_run_away(state: State) -> bool:
    return has_run_away(replace(state.problem, mott={}), state.counts)


def _of_state(state: State, smearing: float) -> Iterator[str]:
    if not state.converged:
        yield "the solver did not converge: these numbers are not a solution"
    elif not state.stays_localised and smearing:
        yield (
            "only the smearing keeps the localised orbitals localised: without it they would be itinerant. "
            "Lower the smearing to find that metal"
        )
    elif not state.is_minimum:
        yield "this solution is stationary, but not a minimum of the energy"
    if state.at_fixed_potentials:
        yield (
            "this is a minimum at fixed double-counting potentials only: frozen bands have no Hartree energy "
            "to stop charge moving between the shells, and a state in which it has moved lies lower"
        )
    elif _has_run_away(state):
        yield (
            "charge has moved between the shells, and the double counting drives that: frozen bands have no "
            'Hartree energy to resist it. Check with the charge loop, or with double_counting = "nominal"'
        )


def _of_smearing(state: State, smearing: float) -> Iterator[str]:
    kT = state.problem.system.kT
    for slot, site in state.itinerant:
        name, weights = f"shell {slot.site.members[0] + 1}", site.partial_weights
        width = 4 * slot.site.bare.width * weights[weights >= LOCALISED_Z].min(initial=np.inf)
        if width < 10 * kT and slot.site.interacts:
            remedy = "lower the smearing" if smearing else "the orbital is localised to working precision"
            yield (
                f"{name}: Z × bandwidth is {width:.2g}, near the smearing of {kT:.2g}, "
                f"so Z is unreliable; {remedy}"
            )
        spilt = np.minimum(site.flat_fillings, 1 - site.flat_fillings)
        if (spilt := spilt[(spilt > TRACE) & (spilt < PARTLY_FILLED)]).size:
            yield (
                f"{name}: the smearing puts {spilt.sum():.2g} electrons or holes in a flat band of an "
                "orbital that is otherwise empty or full; lower the smearing"
            )


def _of_data(system: System, local: dict[int, Local]) -> Iterator[str]:
    for i, site in enumerate(system.sites):
        name = f"shell {site.members[0] + 1}"
        if site.averaged > NOTICEABLE:
            yield (
                f"{name}: the bands break its symmetry by {site.averaged:.2g} eV, which was averaged away; "
                "lower symmetry_tolerance if that splitting is real"
            )
        if max(local[i].edges) > EDGE_WEIGHT:
            yield (
                f"{name}: the edge of its valence window has a weight of {max(local[i].edges):.2g}, "
                "so Z and the energy are not converged in the window"
            )
    if system.zone.is_unfolded and _breaks_wedge(system, local):
        yield (
            "the solution has less symmetry than the irreducible mesh, which was unfolded to solve it: "
            "the density matrix holds for the listed k-points only, and must not be symmetrised"
        )
    own_spin_axis = native_spin(system.bands) is not Spin.DEGENERATE
    if system.zeeman.any() and own_spin_axis and system.spin is Spin.SPINOR:
        yield "these bands tell the whole spin of the projector columns only: the field acts fully on those"


def _breaks_wedge(system: System, local: dict[int, Local]) -> bool:
    densities = system.on_columns([local[i].density for i in range(len(system.sites))], system.zone.columns)
    wedge = promoted_wedge(system.bands, system.spin) if isinstance(system.bands, Bands) else None
    return wedge is not None and np.abs(wedge.images(densities) - densities).max() > 1e-6
