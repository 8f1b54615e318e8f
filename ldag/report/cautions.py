"""What the user should be warned of in a solution."""

from collections.abc import Iterator

import numpy as np

from ldag.arrays import dagger
from ldag.atom.spin import Spin
from ldag.bands import Bands
from ldag.lattice.zone import native_spin, promoted_wedge
from ldag.local.renormalisation import LOCALISED_Z, PARTLY_FILLED
from ldag.minimiser.roughness import undetermined_sites
from ldag.phases.state import State
from ldag.report.gauge import TRACE
from ldag.report.shell_values import ShellValues
from ldag.report.smearing_shift import smearing_shift
from ldag.symmetry.ghosts import GhostGroup
from ldag.system.system import System
from ldag.system.valences import EDGE_WEIGHT, Z_ERROR

METASTABLE_MAGNET = "this magnetic state is metastable: without `moment` there is a lower one"
BANDWIDTH = 4.0  # in root-mean-square hoppings, as for a semicircle
NEAR_SMEARING = 10.0  # in kT: the quasiparticle bandwidth at which the smearing ends a metal
VALENCE_CHANGE = 0.5  # electrons: the most that localising at the nearest whole number can move
VISIBLE_SHIFT = 0.01  # of Z
# At J/U = 0.05 a metal is the lowest state up to about this many times the U from which the Mott state is a
# minimum. A kT of more than this many energy scales can end it before that.
COEXISTENCE, ENDS_METALS = 1.3, 0.02
# A splitting δ moves the fillings by about δ ÷ (Z × hopping). Warn from this much on, with Z at least that.
NOTICEABLE, LEAST_Z = 1e-3, 1e-3
GHOST_ENERGY_ERROR, GHOST_Z_ERROR = 0.005, 0.02  # of a truncated shell; the first in energy scales


def cautions(states: list[State], local: dict[int, ShellValues], smearing: float) -> list[str]:
    """For the first of these states."""
    state = states[0]
    found = [*_of_state(state, smearing), *_of_smearing(state, smearing), *_of_data(state, local)]
    found += [*_of_valences(state, local), *_of_idle_orbitals(state), *_of_ghosts(state, local, smearing)]
    if smearing:
        found += [*_of_named_smearing(state, states[1:]), *_of_false_localisation(state, local)]
    lower = (other for other in states if other.converged and other.total_energy < state.total_energy)
    if not state.at_fixed_potentials and any(other.has_run_away for other in lower):
        found.append("a state in which the double counting has driven charge between the shells lies lower")
    if state.converged and not all(other.converged for other in states):
        found.append(
            "the descent from one of the starting points did not converge, so a lower state may exist"
        )
    return found


def _of_state(state: State, smearing: float) -> Iterator[str]:
    if state.is_dead_end:
        yield "the solver did not converge to a minimum: these numbers are a saddle, and not a solution"
    elif not state.converged:
        yield "the solver did not converge: these numbers are not a solution"
    elif not state.stays_localised and smearing:
        yield (
            "only the smearing keeps the localised orbitals localised: without it they would be itinerant. "
            "Set smearing = 0 to find that metal"
        )
    elif not state.is_minimum:
        yield "this solution is stationary, but not a minimum of the energy"
    if state.at_fixed_potentials:
        yield (
            "this is a minimum at fixed double-counting potentials only: frozen bands have no Hartree energy "
            "to stop charge moving between the shells, and a state in which it has moved lies lower"
        )
    elif state.has_run_away:
        yield (
            "charge has moved between the shells, and the double counting drives that: frozen bands have no "
            'Hartree energy to resist it. Check with the charge loop, or with double_counting = "nominal"'
        )


def _of_idle_orbitals(state: State) -> Iterator[str]:
    if (outcome := state.outcome) is not None and outcome.is_rough:
        for i in undetermined_sites(state.problem, outcome.point):
            yield (
                f"shell {state.problem.system.sites[i].members[0] + 1}: its cut leaves Z of the empty and "
                f"full orbitals undetermined, so the residual went only to {outcome.residual:.1g}"
            )


def _of_false_localisation(state: State, local: dict[int, ShellValues]) -> Iterator[str]:
    """At R = 0 the quasiparticles of full orbitals can spread over empty ones, and gain entropy by that."""
    for one, site in state.itinerant:
        if state.phases[one.index] == "orbital-selective" and site.group.is_plain:
            fillings = np.linalg.eigvalsh(
                dagger(site.localised[0]) @ local[one.index].density @ site.localised[0]
            )
            if (fillings * (1 - fillings)).max(initial=0.0) < PARTLY_FILLED:
                yield (
                    f"shell {one.site.members[0] + 1}: its localised orbitals are in fact empty or full. "
                    "Their Z of 0 and their entropy come from the smearing; set smearing = 0"
                )


def _of_valences(state: State, local: dict[int, ShellValues]) -> Iterator[str]:
    """For a shell that has traded charge with the other bands, as `has_run_away` is for several shells."""
    for i, site in enumerate(state.problem.system.sites):
        electrons = np.trace(local[i].density).real
        is_driven = site.double_counting.curvature[0] > 0 and not state.has_run_away
        if is_driven and abs(electrons - site.bare_electrons) > VALENCE_CHANGE:
            yield (
                f"shell {site.members[0] + 1} holds {electrons:.2f} electrons where the bands give it "
                f"{site.bare_electrons:.2f}. The double counting drives that: frozen bands have no Hartree "
                'energy to resist it. Use the charge loop, or double_counting = "nominal"'
            )


def _of_ghosts(state: State, local: dict[int, ShellValues], smearing: float) -> Iterator[str]:
    system = state.problem.system
    for i, site in enumerate(system.sites):
        name = f"shell {site.members[0] + 1}"
        if site.group.is_plain and any(site.shell.ghost_counts) and site.interacts:
            yield f"{name}: its ghosts gain no energy, so this is the solution without them"
        if isinstance(site.group, GhostGroup) and site.group.ghosts_can_stray:
            yield f"{name}: no symmetry ties its ghosts to the chosen orbitals, so they serve any that gain"
        if i in state.held_by_pins:
            yield (
                f"{name}: the smearing is too wide for some of its ghosts, which were held further from μ. "
                "So Z may be too high, and a Hubbard band too far out; "
                + ("set smearing = 0" if smearing else "use a finer mesh")
            )
        energy, Z = local[i].ghost_errors
        if energy > GHOST_ENERGY_ERROR * system.scale or Z > GHOST_Z_ERROR:
            yield (
                f"{name}: the part of φ that was left out would lower the energy by about {energy:.1g}, and "
                f"may move Z by {Z:.1g}; give ghosts to fewer orbitals, or raise memory_limit"
            )


def _of_named_smearing(state: State, rivals: list[State]) -> Iterator[str]:
    if not state.is_minimum:
        return
    if (shift := smearing_shift(state)) > VISIBLE_SHIFT:
        yield f"the smearing moves Z by about {shift:.2f}; set smearing = 0 for the limit"
    is_localised = state.smallest_Z == 0 and not state.is_band_insulator
    metals = [
        other for other in rivals if other.converged and other.smallest_Z > 0 and not other.has_run_away
    ]
    if is_localised and metals:
        if min(metal.cold_energy for metal in metals) < state.cold_energy - state.resolution:
            yield "without the smearing, the metal that coexists would lie lower; set smearing = 0"
    elif is_localised and _may_hide_a_metal(state):
        yield "this state is near a metal, which the smearing may have ended early; check with smearing = 0"


def _may_hide_a_metal(state: State) -> bool:
    """Only a first-order transition can, and Hund's coupling makes one from two electrons or holes on."""
    system = state.problem.system
    counts = ((atom.electrons, system.sites[i].physical.modes) for i, atom in state.problem.mott.items())
    has_multiplets = any(2 <= electrons <= modes - 2 for electrons, modes in counts)
    return has_multiplets and state.kT > ENDS_METALS * system.scale and not state.resists(COEXISTENCE)


def _of_smearing(state: State, smearing: float) -> Iterator[str]:
    kT, remedy = state.kT, "set smearing = 0"
    if not smearing:
        remedy = "use a finer mesh" if state.filling.lattice.narrows else "that is the working precision"
    for impurity, site in state.itinerant:
        name, weights = f"shell {impurity.site.members[0] + 1}", site.partial_weights
        width = BANDWIDTH * impurity.site.bare.width * weights[weights >= LOCALISED_Z].min(initial=np.inf)
        if width < NEAR_SMEARING * kT and impurity.site.interacts:
            yield (
                f"{name}: Z × bandwidth is {width:.2g}, near the smearing of {kT:.2g}, "
                f"so Z is unreliable; {remedy}"
            )
        spilt = np.minimum(site.flat_fillings, 1 - site.flat_fillings)
        if (spilt := spilt[(spilt > TRACE) & (spilt < PARTLY_FILLED)]).size:
            yield (
                f"{name}: the smearing puts {spilt.sum():.2g} electrons or holes in a flat band of an "
                f"orbital that is otherwise empty or full; {remedy}"
            )


def _of_data(state: State, local: dict[int, ShellValues]) -> Iterator[str]:
    system, weights = state.problem.system, dict.fromkeys(state.problem.mott, 0.0)
    weights |= {impurity.index: site.partial_weights.min(initial=1.0) for impurity, site in state.itinerant}
    for i, site in enumerate(system.sites):
        name = f"shell {site.members[0] + 1}"
        if site.averaged > NOTICEABLE * max(weights.get(i, 1.0), LEAST_Z) * site.bare.width:
            yield (
                f"{name}: the bands break its symmetry by {site.averaged:.2g} eV, which was averaged away; "
                "lower symmetry_tolerance if that splitting is real"
            )
        if max((missing := local[i].left_out).edges) > EDGE_WEIGHT:
            yield (
                f"{name}: the edge of its valence window has a weight of {max(missing.edges):.2g}, "
                "so Z and the energy are not converged in the window"
            )
        if missing.error > Z_ERROR:
            effects = (
                "its gap and its stability are overrated, and the energy is off by about"
                if i in state.problem.mott
                else f"Z is off by about {min(missing.error, 1):.2g} and the energy by"
            )
            yield (
                f"{name}: not all the multiplets that it needs fit in memory, so {effects} "
                f"{missing.energy:.2g}; raise memory_limit"
            )
    if system.zone.is_unfolded and _breaks_wedge(system, local):
        yield (
            "the solution has less symmetry than the irreducible mesh, which was unfolded to solve it: "
            "the density matrix holds for the listed k-points only, and must not be symmetrised"
        )
    own_spin_axis = native_spin(system.bands) is not Spin.DEGENERATE
    if system.zeeman.any() and own_spin_axis and system.spin is Spin.SPINOR:
        yield "these bands tell the whole spin of the projector columns only: the field acts fully on those"


def _breaks_wedge(system: System, local: dict[int, ShellValues]) -> bool:
    densities = system.on_columns([local[i].density for i in range(len(system.sites))], system.zone.columns)
    bands = system.bands
    if not isinstance(bands, Bands):
        return False
    wedge = promoted_wedge(bands, system.spin)
    if (
        system.spin is Spin.SPINOR
        and not bands.spinors
        and all(s.physical.forbids_moments for s in system.sites)
    ):
        # Of a paramagnet with spin-orbit coupling, spinless bands take back the charge alone.
        wedge, densities = bands.wedge, densities[:, ::2, ::2] + densities[:, 1::2, 1::2]
    return wedge is not None and np.abs(wedge.images(densities) - densities).max() > 1e-6
