"""The short modes of the examples, run as scripts."""

import re
import runpy
import sys

import numpy as np
import pytest
from support import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.syspath_prepend((EXAMPLES / name).parent)
        monkeypatch.setenv("MPLBACKEND", "agg")
        monkeypatch.setattr(sys, "argv", [name, "--short", *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def run_with_plot(run, tmp_path):
    def run_with_plot(name):
        output = run(name, "--output", tmp_path / "plot.png")
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
        return output

    return run_with_plot


def rows(output):
    """The cells of the Markdown tables in the output, by the first cell of their row."""
    lines = [line.strip("| ").split(" | ") for line in output.splitlines() if line.startswith("|")]
    return {cells[0]: cells[1:] for cells in lines}


def test_unitary_rnn_beats_a_tenth_of_the_baseline(run_with_plot):
    output = run_with_plot("copying_memory.py")
    loss = float(re.search(r"^unitary: loss (\S+)", output, re.MULTILINE)[1])
    assert loss < 0.1 * 2 * np.log(8) / 14
    assert "unconstrained: loss" in output


def test_mimo_error_rates_follow_theory_and_fall_with_cancellation(run_with_plot):
    output = run_with_plot("mimo_detection.py")
    for snr in ("0", "15"):
        theory, zero_forcing, cancellation, mmse = map(float, rows(output)[snr])
        # The bits of one channel fade together, so only the 4096 channels count as independent.
        assert abs(zero_forcing - theory) < 3 * np.sqrt(theory / 4096)
        assert mmse < cancellation < zero_forcing
    assert float(re.search(r"same decision for (\S+)%", output)[1]) > 99.9


def test_image_gathers_in_the_heap_and_comes_back(run_with_plot):
    output = run_with_plot("heap_image.py")
    assert float(re.search(r"heap holds (\S+)%", output)[1]) > 90
    assert "and 0 pixels differ" in output


@pytest.mark.parametrize(
    ("table", "row", "check"),
    [
        ("speed", "Cayley", lambda cells: len(cells) == 1 and np.isfinite(float(cells[0]))),
        ("stages", "2", lambda cells: cells[:2] == ["angles, stages=1", "2"]),
        ("fit", "complex128", lambda cells: cells[2] == "2 of 2"),
        ("drift", "float32", lambda cells: max(map(float, cells)) < 1e-5),
    ],
)
def test_benchmark_prints_its_tables(run, monkeypatch, table, row, check):
    monkeypatch.setitem(sys.modules, "torch", None)  # It is optional, and slow to import.
    assert check(rows(run("benchmarks/layers.py", table))[row])
