"""Which electron numbers φ keeps, and whether that fits in memory."""

from math import comb

import numpy as np

from ldag import memory
from ldag.arrays import Array
from ldag.atom.spin import Spin
from ldag.errors import InputError
from ldag.local.space import Space
from ldag.system.site import WHOLE_SHELL, Site

EDGE_WEIGHT = 1e-3  # at a cut end of the window: the next valence then changes Z by about 1e-4
MOST_STATES = 2002  # of one valence: f⁵ or f⁹
# What spin rotations leave of φ, relative to what they leave of a one-body matrix.
SPIN_THINNING = {Spin.DEGENERATE: 0.45, Spin.COLLINEAR: 0.8, Spin.SPINOR: 1.0}


def first_window(site: Site, limit: float | None, earlier: range | None = None) -> range:
    """The user's window, or all valences. An f shell gets its `earlier` ones, or those near its filling."""
    modes, nearest = site.physical.modes, site.nearest_valence
    if site.shell.valences is not None:
        options = [range(site.shell.valences[0], site.shell.valences[1] + 1)]
        if not options[0][0] - 1 <= nearest <= options[0][-1] + 1:
            raise InputError(
                f"valences of shell {site.members[0] + 1} leave out the {nearest} electrons that the bands "
                "give it: widen valences"
            )
    elif modes <= WHOLE_SHELL:
        options = [range(modes + 1)]
    else:
        # Two valences on either side are needed in the end, but one may do for a Mott shell.
        if max(comb(modes, max(nearest + step, 0)) for step in range(-2, 3)) > MOST_STATES:
            raise memory.TooLargeError(
                f"shell {site.members[0] + 1} holds about {nearest} electrons in {modes // 2} orbitals, "
                "which is too large for memory: the limit is f³ (or f¹¹ and above). Leave the shell out, "
                "or list fewer of its orbitals"
            )
        near = [
            range(max(nearest - a, 0), min(nearest + b, modes) + 1)
            for a, b in ((2, 2), (2, 1), (1, 2), (1, 1))
        ]
        options = [w for w in near if _states(site, w) < MOST_STATES and fits(site, w, limit)] + near[-1:]
        covers = earlier is not None and set(options[0]) <= set(earlier) <= set(range(modes + 1))
        options = [earlier] if earlier is not None and covers and fits(site, earlier, limit) else options
    if _states(site, options[0]) > MOST_STATES:
        raise memory.TooLargeError(
            f"valences of shell {site.members[0] + 1} include one with {_states(site, options[0])} states, "
            f"which is too large for memory: the limit is {MOST_STATES} (f⁵). Narrow valences"
        )
    remedy = "narrow its valences, or let it keep more symmetry"
    memory.require(_bytes(site, options[0]), f"shell {site.members[0] + 1}", remedy, limit)
    return options[0]


def edge_weights(space: Space, c: Array) -> tuple[float, float]:
    """The probability of the lowest and the highest valence kept, where the window cuts the shell there."""
    low, high = (
        float((np.abs(c[space.electrons == N]) ** 2).sum()) if 0 < N < space.group.physical.modes else 0.0
        for N in (space.numbers[0], space.numbers[-1])
    )
    return low, high


def widened(site: Site, window: range, edges: tuple[float, float], limit: float | None) -> range:
    """The window with one more valence at each end that carries weight, as far as that fits."""
    if site.shell.valences is None:
        for lower, higher in ((edges[0] > EDGE_WEIGHT, 0), (0, edges[1] > EDGE_WEIGHT)):
            wider = range(window.start - lower, window.stop + higher)
            window = wider if fits(site, wider, limit) else window
    return window


def fits(site: Site, window: range, limit: float | None) -> bool:
    return _states(site, window) <= MOST_STATES and _bytes(site, window) <= (limit or memory.DEFAULT_LIMIT)


def _states(site: Site, window: range) -> int:
    return max(comb(site.physical.modes, N) for N in window)


def _bytes(site: Site, window: range) -> float:
    """An estimate from before the basis is built: symmetry thins φ about as it thins a one-body matrix."""
    group, squares = site.physical, sum(comb(site.physical.modes, N) ** 2 for N in window)
    real = group.reversible and group.spin is not Spin.SPINOR
    thinning = len(group.general) / group.modes**2 / (1 if group.reversible else 2)
    amplitudes = squares * thinning * SPIN_THINNING[group.spin]
    # Solving keeps J, the gauge moves and some 80 vectors. Building the basis keeps a few Fock matrices.
    solving = (2 * len(group.general) + 2 * len(group.hermitian) + 80) * amplitudes
    return (8 if real else 16) * max(solving, 5 * squares + 22 * _states(site, window) ** 2)
