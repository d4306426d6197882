"""Choose the tangent planes by which a ball enters the linear program."""

import numpy as np

from safecert.core.compiler.routines import helper
from safecert.steering.simplex.basis import FACE, Basis, weight
from safecert.support.arrays import Array


@helper
def dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@helper
def best_on_ball(basis: Basis, tags: Array, span: Array, v: Array) -> None:
    """Write the point of the unit ball that is best while the rows with weight stay equal.

    Once those are the right rows this is the optimum, which tangent planes alone only creep to.
    """
    rows, m = basis.constraints, len(v)
    lead = -1
    for i in range(m + 1):
        weighted = tags[i] != FACE and weight(basis, i) > 0
        if weighted and (lead < 0 or rows[i, m] > rows[lead, m]):
            lead = i
    for k in range(m):
        v[k] = 0.0
    rank = 0
    for turn in range(m + 2):  # The other rows come first, and the lead's gradient last.
        last = turn == m + 1
        if not last and (turn == lead or tags[turn] == FACE or weight(basis, turn) <= 0):
            continue
        ratio = 1.0 if last else rows[turn, m] / rows[lead, m]
        new = span[rank]
        for k in range(m):
            new[k] = (0.0 if last else rows[turn, k]) - ratio * rows[lead, k]
        before, reached = dot(new, new, m), dot(new, v, m)
        for j in range(2 * rank):  # Gram-Schmidt is run twice, for accuracy.
            along = dot(new, span[j % rank], m)
            for k in range(m):
                new[k] -= along * span[j % rank, k]
        length = np.sqrt(dot(new, new, m))
        if length * length > 1e-26 * before:
            if last:
                distance = np.sqrt(max(1 - dot(v, v, m), 0.0))
            else:
                distance = (rows[turn, m + 1] - ratio * rows[lead, m + 1] - reached) / length
            for k in range(m):
                new[k] /= length
                v[k] += distance * new[k]
            rank += 1


@helper
def tangent_plane(candidate: Array, z: Array, into: Array) -> None:
    """Write a tangent plane that cuts `z` off. It touches at the candidate, if that will do."""
    m = len(candidate)
    length, reach = np.sqrt(dot(z, z, m)), np.sqrt(dot(candidate, candidate, m))
    useful = dot(candidate, z, m) / reach - 1 > 0.01 * (length - 1)
    for k in range(m):
        into[k] = candidate[k] / reach if useful else z[k] / length
    into[m], into[m + 1] = 0.0, 1.0
