"""What a state lacks because φ keeps only some valences, and of a large shell only some multiplets."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ldag.arrays import Array, combine, components
from ldag.local.cut import Cut, lacks_multiplets
from ldag.local.embedding import Embedding
from ldag.local.mott import Localised
from ldag.local.renormalisation import Renormalisation
from ldag.minimiser.expansion import expansion_at
from ldag.minimiser.free_energy import Point
from ldag.system.problem import Problem
from ldag.system.site import Site
from ldag.system.valences import EDGE_WEIGHT, Z_ERROR, edge_weights

if TYPE_CHECKING:
    from ldag.local.large.left_out import Perturbation

LEAST_COST = 1e-3  # of an excitation, in the local problem's energy scale
# Z is a slope of the energy, and what is left out is of a high order in the hopping. In f² to f⁷ metals, Z
# is too low by up to this many times the missing energy over the root-mean-square hopping.
Z_PER_ENERGY = 3.0
LEAST_WIDTH = 0.02  # of that hopping, in the local problem's energy scale
# A Mott shell has no hybridisation, but its stability and its Hubbard bands depend on the multiplets that one
# would reach. It is tried with one of this share of its gap.
TRIAL_HYBRIDISATION = 0.1
TRIAL_LENIENCE = 0.1  # Both are estimates, so they may be ten times less accurate than Z.


@dataclass(frozen=True, eq=False)
class LeftOut:
    weight: float = 0.0  # the probability of all that lies outside
    energy: float = 0.0  # what it would gain
    edges: tuple[float, float] = (0.0, 0.0)  # the probability at either cut end of the window of valences
    ends: tuple[bool, bool] = (False, False)  # whether it needs the next valence there
    errors: dict[int, Array] = field(default_factory=dict)  # by valence: of Z, from each missing multiplet

    @property
    def error(self) -> float:
        return sum(float(own.sum()) for own in self.errors.values())


def left_out(problem: Problem, point: Point | None, amplitudes: dict[int, Array]) -> dict[int, LeftOut]:
    """By site, on every rank. `amplitudes` are those of this rank's embeddings."""
    sites, found, fields = problem.system.sites, {}, {}
    is_cut = {i: _is_cut(problem.embeddings[i]) for i in amplitudes}
    if point is not None and any(problem.system.team.gather(any(is_cut.values()))):
        slopes = expansion_at(problem, point).fields
        fields = {one.index: slopes[one.y] / one.copies for one in problem.impurities}
    for i, c in amplitudes.items():
        own = problem.embeddings[i]
        if not is_cut[i]:
            found[i] = LeftOut()
        elif i in problem.mott:
            found[i] = _of_mott_shell(sites[i], own, problem.mott[i])
        else:
            found[i] = _of_state(sites[i], own, c, fields[i])
    return {i: own for part in problem.team.gather(found) for i, own in part.items()}


def _is_cut(own: Embedding) -> bool:
    return len(own.space.numbers) <= own.group.physical.modes or lacks_multiplets(own.space.window)


def _of_state(site: Site, own: Embedding, c: Array, fields: Array) -> LeftOut:
    numbers, modes, is_large = own.space.numbers, site.physical.modes, isinstance(own.space.window, Cut)
    valences, missing = np.bincount(own.electrons, np.abs(c) ** 2, modes + 1), {}
    if is_large:
        y, (hybrid, densities, _) = own.measure(c), own.parts
        metric = own.metric(Renormalisation.of(own.group, y[hybrid], y[densities]))
        perturbation = _perturbation(site, own, c, fields, y, metric)
        missing = {N: perturbation.of_valence(N) for N in numbers}
        valences[numbers] += [parts[0].sum() for parts in missing.values()]
    weight, energy = sum((parts[:2].sum(axis=1) for parts in missing.values()), np.zeros(2))
    edges, ends, mean = edge_weights(valences, numbers), [], valences @ np.arange(modes + 1) / valences.sum()
    for edge, end, step in zip(edges, (numbers[0], numbers[-1]), (-1, 1), strict=True):
        # The logarithm of the histogram is concave, so the next valence holds less than this.
        beyond = edge * edge / max(valences[end - step], edge, np.finfo(float).tiny)
        charging = abs(site.shell.interaction.average_U) * (end + step - mean) ** 2 / 2
        gain = beyond * (charging + site.bare.width)
        weight, energy = weight + beyond, energy + gain
        is_needed = edge > EDGE_WEIGHT or (is_large and gain * _Z_per_energy(site) > Z_ERROR)
        ends.append(bool(is_needed and site.shell.valences is None))
        if is_large and ends[-1]:
            missing[end + step] = perturbation.of_valence(end + step)
    errors = {}
    for N, (_, gains, weighted) in missing.items():
        # A heavy metal, or a nearly empty or full orbital, has little hopping energy to compare with.
        rate = max(_Z_per_energy(site), 1 / (abs(fields[hybrid] @ y[hybrid]) + perturbation.floor))
        errors[N] = np.maximum(rate * gains, weighted / site.energy_scale)
    return LeftOut(min(float(weight), 1.0), float(energy), edges, (ends[0], ends[1]), errors)


def _of_mott_shell(site: Site, own: Embedding, state: Localised) -> LeftOut:
    """Only the crystal field leads out of the cut."""
    assert state.amplitudes is not None
    c, N, (hybrid, _, charges) = state.amplitudes, state.electrons, own.parts
    edges = edge_weights(np.eye(site.physical.modes + 1)[N], own.space.numbers)
    ends = edges[0] > 0 and site.shell.valences is None, edges[1] > 0 and site.shell.valences is None
    if not lacks_multiplets(own.space.window):
        return LeftOut(edges=edges, ends=ends)
    fields, y, (low, high) = np.zeros(charges.stop), own.measure(c), state.gap
    fields[charges], unweighted = -state.potential, np.eye(1 + len(site.physical.hermitian))[0]
    weights, gains, _ = _perturbation(site, own, c, fields, y, unweighted).of_valence(N)
    errors = {N: _Z_per_energy(site) * gains}
    if 0 < high - low < np.inf:
        D = TRIAL_HYBRIDISATION * (high - low)  # It gains about as much energy.
        fields[hybrid] = D * components(site.physical.general, np.eye(site.physical.modes))
        fields[charges.start] -= (low + high) / 2
        trial = _perturbation(site, own, c, fields, y, unweighted)
        errors |= {other: TRIAL_LENIENCE * trial.of_valence(other)[1] / D for other in (N - 1, N + 1)}
    return LeftOut(min(float(weights.sum()), 1.0), float(gains.sum()), edges, ends, errors)


def _Z_per_energy(site: Site) -> float:
    return Z_PER_ENERGY / max(site.bare.width, LEAST_WIDTH * site.energy_scale)


def _perturbation(
    site: Site, own: Embedding, c: Array, fields: Array, y: Array, metric: Array
) -> "Perturbation":
    from ldag.local.large.embedding import LargeEmbedding
    from ldag.local.large.left_out import Perturbation

    assert isinstance(own, LargeEmbedding)
    levels = site.levels + combine(fields[own.parts[2]], site.charge_matrices)
    energy = own.atomic_energy(c) + float(fields @ y)
    return Perturbation(own, c, fields, energy, levels, metric, LEAST_COST * site.energy_scale)
