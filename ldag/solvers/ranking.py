"""Which of several stationary states is the answer."""

from ldag.solvers.state import State


def is_same(first: State, second: State) -> bool:
    close = abs(first.total_energy - second.total_energy) < 1e-7 * first.problem.system.scale
    return close and first.phases == second.phases


def ranked(states: list[State]) -> list[State]:
    """Distinct states, best first. Between phases E decides, since the entropy of a flat band is spurious."""
    best: dict[tuple[object, ...], list[State]] = {}
    for state in states:
        alike = best.setdefault((state.converged, state.kind), [])
        if not any(is_same(state, other) for other in alike):
            alike.append(state)
    groups = [sorted(alike, key=lambda state: state.free_energy) for alike in best.values()]
    # A state that did not converge comes first if it is clearly lower: then the answer is not known.
    groups.sort(key=lambda alike: alike[0].total_energy + (0 if alike[0].converged else 1e-6))
    order = [state for alike in groups for state in alike]
    # Localisation that would not last without smearing must not win by the heat in its rival's bands.
    if len(order) > 1 and order[0].converged and not order[0].stays_localised:
        limit = order[0].cold_energy + 1e-7 * order[0].problem.system.scale
        order.sort(key=lambda state: not (state.converged and state.cold_energy < limit and state.is_minimum))
    return order
