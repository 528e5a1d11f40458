"""The definitions of docs/mathematics.md in plain NumPy, in double precision, as an oracle."""

import numpy as np


def _double(x):
    return np.array(x, np.result_type(x, np.float64))


def rotation(p, q, kind):
    r = np.hypot(abs(p), abs(q))
    if r == 0:
        return np.eye(2)
    u, s = p / abs(p) if p else 1, -1 if p.real < 0 else 1
    rows = {
        "T": [[s * np.conj(p), s * np.conj(q)], [-s * q, s * p]],
        "M": [[np.conj(p), np.conj(q)], [-q * np.conj(u), abs(p)]],
        "G": [[abs(p), u * np.conj(q)], [-q * np.conj(u), abs(p)]],
    }
    return np.array(rows[kind]) / r


def pairs(n, path):
    if path == "weak":
        return [(0, j) for j in range(1, n)]
    if path == "strong":
        return [(j - 1, j) for j in range(n - 1, 0, -1)]
    distances = [2**level for level in range(n.bit_length())]
    return [(i, i + d) for d in distances for i in range(0, n - d, 2 * d)]


def heap_matrix(generator, kind="M", path="weak", into="first"):
    if into == "last":
        return np.flip(heap_matrix(generator[::-1], kind, path))
    x = _double(generator)
    h = np.eye(len(x), dtype=x.dtype)
    for pair in map(list, pairs(len(x), path)):
        step = rotation(*x[pair], kind)
        x[pair], h[pair] = step @ x[pair], step @ h[pair]
    return h


def heap_angles(generator, path):
    x, angles = _double(generator), np.zeros(len(generator) - 1)
    for i, j in pairs(len(x), path):
        angles[j - 1], x[i] = -np.arctan2(x[j], x[i]), np.hypot(x[i], x[j])
    return angles


def qr(a, mode="reduced", kind="positive", path="weak"):
    r, (m, n) = _double(a), a.shape
    qh, stages = np.eye(m, dtype=r.dtype), min(m - 1, n)
    letters = "M" * stages if kind == "positive" else kind * stages
    for k in range(stages):
        h = heap_matrix(r[k:, k], letters[k], path)
        r[k:], qh[k:] = h @ r[k:], h @ qh[k:]
    if kind == "positive" and m <= n and r[-1, m - 1]:
        phase = abs(r[-1, m - 1]) / r[-1, m - 1]
        r[-1], qh[-1] = phase * r[-1], phase * qh[-1]
    k = m if mode == "complete" else min(m, n)
    return np.triu(r[:k]) if mode == "r" else (qh[:k].conj().T, np.triu(r[:k]))


def ql(a, mode="reduced", kind="positive", path="weak"):
    if mode == "l":
        return np.flip(qr(np.flip(a), "r", kind, path))
    return tuple(map(np.flip, qr(np.flip(a), mode, kind, path)))
