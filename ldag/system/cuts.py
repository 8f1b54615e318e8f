"""Which multiplets φ of a large shell keeps, and whether they fit in memory."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ldag import memory
from ldag.arrays import Array
from ldag.local.cut import Cut, Window
from ldag.local.large.atom import Atom, atom_of
from ldag.local.multiplets import spherical_coupling
from ldag.system.site import WHOLE_SHELL, Site

ALWAYS_WHOLE = 60_000  # amplitudes, which is more than a spherical shell has
FIRST_LEFT_OUT = 0.003  # of the guessed weights. With much more, R starts near zero and converges slowly
# The kT of that guess: in root-mean-square hoppings, and at least in the local problem's energy scale.
WARMTH, LEAST_WARMTH = 1.7, 0.01
STRONG_U = 3.0  # in that kT. Beyond it the shell turns atomic, and its multiplets cool in proportion
# The far valences are light, but a cut without them empties the j = 7/2 quasiparticles, which can then stay
# empty in a wider one. So they count with this power of their weight.
FAR_VALENCES = 0.5
VARIANCE = 3.5  # of the number of electrons in a half-filled f shell without interaction
# A wider cut aims this far below the error allowed, since what it adds leads to further multiplets.
MARGIN = 4.0
NEARLY_FULL = 0.8  # of the memory limit
SAME_COUPLING = 0.02  # A λ that has changed by less keeps its multiplets.
VECTORS = 110  # as large as φ: the hops' matrices and what the solver holds, beside J and the gauge moves


def first_cut(site: Site, numbers: range, limit: float | None, earlier: Window | None) -> Cut:
    """An `earlier` cut if it still serves, or else the lowest multiplets of these valences."""
    coupling = spherical_coupling(site.levels, site.frames[0], site.shell.orbital_shapes())
    cut = Cut(numbers, site.physical.symmetrised(coupling[None]).astype(complex).tobytes())
    if isinstance(earlier, Cut) and len(earlier.coupling) == len(cut.coupling) and earlier.numbers == numbers:
        old, new = (np.frombuffer(own.coupling, complex) for own in (earlier, cut))
        if np.linalg.norm(new - old) > SAME_COUPLING * np.linalg.norm(new):
            earlier = replace(earlier, coupling=cut.coupling)
        if _has_same_multiplets(site, earlier) and _bytes(site, earlier) <= (limit or memory.DEFAULT_LIMIT):
            return earlier
    most = _most_amplitudes(site, cut, limit)
    if site.physical.modes > WHOLE_SHELL and _amplitudes(site, cut) > min(ALWAYS_WHOLE, most):
        order = _likeliest(site, cut, _guessed(site, cut), FIRST_LEFT_OUT)
        cut = _grown(site, replace(cut, numbers=range(0)), numbers, order, most)
    remedy = "narrow its valences, or let it keep more symmetry"
    memory.require(_bytes(site, cut), f"shell {site.members[0] + 1}", remedy, limit)
    return cut


def widened_cut(
    site: Site, cut: Cut, numbers: range, errors: Mapping[int, Array], allowed: float, limit: float | None
) -> Cut:
    """With these valences, and with enough of the multiplets that cause these errors, as far as they fit."""
    if numbers == cut.numbers and sum(own.sum() for own in errors.values()) <= allowed:
        return cut
    whole = Cut(numbers, cut.coupling)
    most = _most_amplitudes(site, whole, limit)
    if _amplitudes(site, whole) <= min(ALWAYS_WHOLE, most):
        return whole
    wider = _grown(site, cut, numbers, _likeliest(site, cut, errors, allowed / MARGIN), most)
    # Against the memory limit, a few more multiplets are not worth another search.
    is_full = _amplitudes(site, wider) > most or _amplitudes(site, cut) > NEARLY_FULL * most
    return cut if is_full else wider


def _grown(site: Site, cut: Cut, numbers: range, order: list[tuple[int, int]], most: float) -> Cut:
    """With each valence's lowest multiplet, and these (valence, place) in turn up to so many amplitudes."""
    atom = _atom(site, cut)
    kept = {N: np.append(True, atom.kept(cut, N)[1:]) for N in numbers}
    size = sum(atom.multiplets(N).amplitudes[own].sum() for N, own in kept.items())
    for N, i in order:
        if not kept[N][i]:
            if (size := size + atom.multiplets(N).amplitudes[i]) > most:
                break
            kept[N][i] = True
    is_whole = all(own.all() for own in kept.values())
    return Cut(numbers, cut.coupling, None if is_whole else tuple(tuple(kept[N].tolist()) for N in numbers))


def _guessed(site: Site, cut: Cut) -> dict[int, Array]:
    """Each multiplet's weight, before any solution: hopping spreads a shell over them much as heat would."""
    atom, kT = _atom(site, cut), WARMTH * site.bare.width + LEAST_WARMTH * site.energy_scale
    U, exponents = max(site.shell.interaction.average_U, 0.0), {}
    within = kT * min(1, STRONG_U * kT / (U or kT))
    for N in cut.numbers:
        own = atom.multiplets(N)
        exponents[N] = np.log(own.degeneracies) - (own.energies - own.energies[0]) / within
        charging = FAR_VALENCES * (U / kT + 1 / VARIANCE) * (N - site.expected_electrons) ** 2 / 2
        exponents[N] -= np.logaddexp.reduce(exponents[N]) + charging
    total = np.logaddexp.reduce(np.concatenate(list(exponents.values())))
    return {N: np.exp(own - total) for N, own in exponents.items()}


def _likeliest(site: Site, cut: Cut, weights: Mapping[int, Array], rest: float) -> list[tuple[int, int]]:
    """(valence, place) of the multiplets that hold all but `rest`, by their weight for each amplitude."""
    atom = _atom(site, cut)
    order = sorted(
        (own[i] / size, N, i)
        for N, own in weights.items()
        for i, size in enumerate(atom.multiplets(N).amplitudes)
    )
    sums = np.cumsum([weights[N][i] for _, N, i in order])
    return [(N, i) for _, N, i in order[np.count_nonzero(sums <= rest) :][::-1]]


def _has_same_multiplets(site: Site, cut: Cut) -> bool:
    """Whether the atom has as many as the one for which the cut was made."""
    atom, pairs = _atom(site, cut), zip(cut.numbers, cut.multiplets or (), strict=False)
    return all(len(kept) == len(atom.multiplets(N).energies) for N, kept in pairs)


def _atom(site: Site, cut: Cut) -> Atom:
    return atom_of(site.physical, site.tensor, site.shell.orbital_shapes(), cut.coupling)


def _amplitudes(site: Site, cut: Cut) -> float:
    atom = _atom(site, cut)
    return sum(atom.multiplets(N).amplitudes[atom.kept(cut, N)].sum() for N in cut.numbers)


def _most_amplitudes(site: Site, cut: Cut, limit: float | None) -> float:
    return (limit or memory.DEFAULT_LIMIT) / _bytes_for_each(site, cut)


def _bytes(site: Site, cut: Cut) -> float:
    return _amplitudes(site, cut) * _bytes_for_each(site, cut)


def _bytes_for_each(site: Site, cut: Cut) -> int:
    group, atom = site.physical, _atom(site, cut)
    bases = (U for N in cut.numbers for U in atom.multiplets(N).vectors)
    is_real = group.reversible and all(map(np.isrealobj, bases))
    return (8 if is_real else 16) * (3 * len(group.general) + len(site.multipoles) + VECTORS)
