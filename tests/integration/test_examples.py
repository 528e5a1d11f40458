"""The digits and filter examples and the whole programs in short modes; the precision table."""

import re
import runpy
import statistics
import sys

import jax
import numpy as np
import pytest
from support import ROOT, assert_close, cases, eps, needs_native

import jaxheap as jh

EXAMPLES = ROOT / "examples"


def run(name, capsys, *options):
    runpy.run_path(str(EXAMPLES / name))["main"](["--short", *options])
    return capsys.readouterr()


def numbers(pattern, text):
    return np.array(re.findall(pattern, text), float)


def test_digits_subspace_reaches_the_optimum(capsys):
    with jax.enable_x64(False):
        output, progress = run("digits_subspace.py", capsys)
    optimum, best, worst = numbers(r": ([\d.]+)%", output)
    assert 0.999 * optimum <= worst <= best <= optimum * (1 + 64 * eps(np.float32))
    assert f"method: {'native' if jh.native_info().available else 'pure JAX'}" in output
    assert "100%" in progress


def test_kalman_filter_finds_the_noise_and_agrees_with_the_plain_filter(capsys):
    output, _ = run("kalman_filter.py", capsys)
    fitted, true = numbers(r"fitted ([\d.]+), true ([\d.]+)", output).T
    # The first guess, 1, is off by 0.35 or more on this scale.
    assert len(true) == 4 and np.abs(np.log(fitted / true)).max() < 0.25
    tolerance = 300 * 30 * eps(np.float64)  # for 300 measurements
    assert_close(*numbers(r"filter: (\S+)", output), tolerance)
    assert numbers(r"first guess: (\S+)", output).item() < tolerance


def test_adaptive_filter_learns_the_best_forgetting_factor(capsys, tmp_path):
    with jax.enable_x64(False):
        output, _ = run("adaptive_filter.py", capsys, "--output", str(tmp_path / "plot.png"))
    first, learned, best = numbers(r"error ([\d.]+), on a fresh recording ([\d.]+)", output)
    assert learned[0] <= 1.001 * best[0] and (learned < 0.75 * first).all()
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("script", "words", "rows"),
    cases(
        [("programs", "Lyapunov", 1)],
        [("programs", "", 10), ("triangular", "", 2), ("steps", "", 6), ("random_shapes", "", 2)],
    ),
)
def test_benchmark_checks_its_results_and_prints_its_rows(script, words, rows, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    monkeypatch.setattr(sys, "argv", [script, words, "--short", "--rounds=1"])
    runpy.run_path(str(EXAMPLES / f"benchmarks/{script}.py"), run_name="__main__")
    assert len(re.findall(r"\d \|$", capsys.readouterr().out, re.M)) == rows


@needs_native
def test_residual_is_below_lapacks_on_the_papers_matrices():
    table = runpy.run_path(str(EXAMPLES / "precision_table.py"))
    ratios = [np.divide(*table["residuals"](n, 9)) for n in table["PAPER"]]
    assert len(ratios) == 12
    assert statistics.geometric_mean(ratios) <= 0.8 and max(ratios) <= 1.2
