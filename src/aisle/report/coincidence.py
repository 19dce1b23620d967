"""Say which of the study's lines lie on top of each other, and in which panels."""

from collections import defaultdict

import numpy as np

TOLERANCE = 0.1  # about a line's width, on an axis that spans a few powers of ten

Place = tuple[int | None, int]  # K and D; a tuned K has no panel of its own


def coincidence_note(panels: dict[Place, dict[str, np.ndarray]]) -> str:
    """`panels` holds each line's values by its name. The note is empty if all are apart."""
    found = {place: _coinciding(curves) for place, curves in panels.items()}
    by_places = defaultdict(list)
    for names in dict.fromkeys(names for sets in found.values() for names in sets):
        places = [p for p, sets in found.items() if any(set(names) <= set(s) for s in sets)]
        by_places[_describe(places, list(panels))].append(" ≈ ".join(names))
    clauses = [f"{', '.join(sets)} {where}" for where, sets in by_places.items()]
    return f"Lines coincide: {'; '.join(clauses)}." if clauses else ""


def _coinciding(curves: dict[str, np.ndarray]) -> list[tuple[str, ...]]:
    def close(a: np.ndarray, b: np.ndarray) -> bool:
        return a.shape == b.shape and np.isfinite(a).any() and np.allclose(a, b, TOLERANCE, 0)

    sets: list[list[str]] = []
    for name, curve in curves.items():
        if joined := next((s for s in sets if all(close(curve, curves[n]) for n in s)), None):
            joined.append(name)
        else:
            sets.append([name])
    return [tuple(names) for names in sets if len(names) > 1]


def _describe(places: list[Place], every: list[Place]) -> str:
    if places == every:
        return "throughout"
    parts = []
    for K in dict.fromkeys(K for K, _ in places):
        Ds, all_Ds = ([str(D) for k, D in some if k == K] for some in (places, every))
        words = [f"K = {K}"] * bool(K) + [f"D = {', '.join(Ds)}"] * (Ds != all_Ds)
        parts.append(", ".join(words).replace(" ", "\N{NO-BREAK SPACE}"))
    return "at " + " and ".join(parts)
