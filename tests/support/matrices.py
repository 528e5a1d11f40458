"""Seeded test matrices, from well-conditioned to exactly singular."""

import itertools

import jax
import numpy as np

from .precision import eps


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.standard_normal(shape)
    return np.asarray(x, dtype)


def dagger(x):
    return x.conj().swapaxes(-1, -2)


def well_posed(count, shape, dtype):
    """Matrices whose pivots are far from zero, on any path, so that their phases are stable."""
    a = gaussian((count, *shape), dtype)
    diagonal = np.eye(*shape, dtype=bool)
    return np.where(diagonal, np.sign(a) * 4 * max(shape) ** 0.5, a).astype(dtype)


def near_identity(*shape, dtype=np.float64):
    """Random matrices whose singular values lie between 1/2 and 3/2."""
    x = gaussian(shape, dtype, seed=sum(shape))
    return np.eye(*shape[-2:]) + x / (2 * np.linalg.norm(x, 2, axis=(-2, -1), keepdims=True))


def heavy_diagonal(m, n, dtype, *batch):
    return gaussian((*batch, m, n), dtype) + 2 * (m + n) ** 0.5 * np.eye(m, n, dtype=dtype)


def with_condition(m, n, dtype, values, seed=0):
    u, _, vh = np.linalg.svd(gaussian((m, n), np.result_type(dtype, np.float64), seed), False)
    return (u * values @ vh).astype(dtype)


def low_rank(m, n, rank, dtype, seed=0):
    return gaussian((m, rank), dtype, seed) @ gaussian((rank, n), dtype, seed + 1)


def in_order(a, p):
    return np.take_along_axis(np.asarray(a), np.asarray(p)[..., None, :], -1)


def singular_matrices(count, m, n, dtype):
    """`count` matrices of each family, all with exactly dependent columns."""
    rng = np.random.default_rng(m * n)

    def integers(*shape, bound=9):
        real, imaginary = rng.integers(-bound, bound + 1, (2, count, *shape))
        return real + 1j * imaginary if np.issubdtype(dtype, np.complexfloating) else real

    a, column = gaussian((count, m, n), dtype), np.arange(n)
    leading = integers(m, n - 1)
    dummies = np.eye(n - 1)[rng.integers(n - 1, size=(count, m))]
    families = [
        0 * a,
        a * (column != rng.integers(n, size=(count, 1, 1))),
        np.where(column == n - 1, a[..., :1], a),
        np.where(column == 1, a[..., :1], a),
        np.where((column == 0) | (column == n - 1), a[:, :1], a),
        np.broadcast_to(a[:, :1], a.shape),
        integers(m, n - 1) @ integers(n - 1, n),
        integers(m, n // 2) @ integers(n // 2, n),
        np.concatenate([leading, leading @ integers(n - 1, 1, bound=3)], axis=2),
        np.concatenate([np.ones((count, m, 1)), dummies], axis=2),
    ]
    return np.concatenate(families).astype(dtype)


def singular_streams(steps, n, dtype):
    """Rows that never reach full rank, and then the same with a last few that do."""
    a = gaussian((steps, n), dtype)
    streams = [0 * a, a * (np.arange(n) % 2), a[:, np.arange(n) // 2], a[:1] + 0 * a]
    streams += [a[:, :2] @ gaussian((2, n), dtype, 1), a * (np.arange(steps) >= steps - 2)[:, None]]
    return np.array(streams, dtype), np.array(
        [np.vstack([x[n + 2 :], a[: n + 2]]) for x in streams]
    )


def hard_matrices(m, n, dtype):
    info, k = np.finfo(dtype), min(m, n)
    a = gaussian((m, n), np.result_type(dtype, np.float64), seed=100 * m + n)
    a /= np.abs(a).max(initial=1)
    rows, columns = np.indices((m, n))
    # The largest entries that leave a column's length finite, and the smallest with all digits.
    huge, small = float(info.max) / (2 * max(m, 1) ** 0.5), float(info.tiny / info.eps)
    u, _, vh = np.linalg.svd(a, full_matrices=False)
    matrices = {
        "random": a,
        "diagonal": a * (rows == columns),
        "upper": np.triu(a),
        "lower": np.tril(a),
        "permutation": np.random.default_rng(0).permutation(np.eye(m, n)),
        "reversal": -np.eye(m, n)[::-1],
        "constant": np.ones((m, n)) * a[:1, :1],
        "zero": 0 * a,
        "imaginary": 1j * a.real if np.iscomplexobj(a) else -np.abs(a),
        "rank one": a[:, :1] * a[:1],
        "half rank": u[:, : k // 2] @ vh[: k // 2],
        "zero columns": a * (columns % 2),
        "zero rows": a * (rows % 2),
        "near overflow": a * huge,
        "constant near overflow": np.full((m, n), huge),
        "near underflow": a * small,
        "subnormal": a * float(info.tiny) / 4,
    }
    for name, condition in [
        ("2", 2),
        ("√(0.1/ε)", (0.1 / info.eps) ** 0.5),
        ("0.1/ε", 0.1 / info.eps),
    ]:
        matrices[f"condition {name}"] = u * np.geomspace(1, 1 / float(condition), k) @ vh
    for name, ends in [("rising", (info.tiny, huge)), ("falling", (huge, info.tiny))]:
        ends = [float(x) for x in ends]
        matrices[f"{name} rows"] = a * np.geomspace(*ends, m)[:, None]
        matrices[f"{name} columns"] = a * np.geomspace(*ends, n)
    # Every regime of the running sums: zero, and tiny starts across the exponent range.
    starts = [0, *np.geomspace(float(info.tiny), eps(dtype), 12)]
    counts = itertools.cycle([1, 2, m // 2, m - 1])
    for start, size in itertools.product(starts, (1, 2.0**30, huge)):
        count = next(counts)
        scale = np.where(rows < count, start, size)
        matrices[f"{count} rows of {start:.0e}, then {size:.0e}"] = a * scale
        matrices[f"{count} entries of {start:.0e}, then {size:.0e}"] = a * np.where(
            columns == 0, scale, size
        )
    return np.array(list(matrices)), np.array(list(matrices.values())).astype(dtype)


def stacked(results):
    """A list of pytrees as one pytree of batches."""
    return jax.tree.map(lambda *xs: np.stack(xs), *results)
