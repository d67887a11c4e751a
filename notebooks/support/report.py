"""Collect a notebook's verdicts and figures for the workflow."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
from IPython import get_ipython
from matplotlib.figure import Figure

STYLE = {
    "figure.constrained_layout.use": True,
    "figure.dpi": 85,
    "figure.figsize": (5.5, 3.6),
    "axes.formatter.limits": (-3, 4),
    "axes.titlesize": "medium",
    "legend.frameon": False,
}


class Report:
    """Prints and asserts claims. Files are written only if the workflow names an `output` folder.

    A notebook that runs with other parameters than it was written for is not `strict`: a claim
    may then fail, which is recorded and is no error.
    """

    def __init__(self, notebook: str, output: str | None, strict: bool = True) -> None:
        self.notebook, self.output, self.strict = notebook, output, strict
        self.rows: dict[str, dict] = {}
        plt.rcParams.update(STYLE)
        if shell := get_ipython():  # cropping would draw each figure twice
            shell.run_line_magic("config", "InlineBackend.print_figure_kwargs={'bbox_inches':None}")

    def claim(self, claim: str, holds: bool, measured: str, expect: bool = True) -> None:
        """Assert that a claim holds or, with expect=False, that it does not."""
        verdict = "holds" if holds else "does not hold"
        print(f"{claim}\n  {verdict}: {measured}")
        assert holds == expect or not self.strict, f"Unexpectedly, this {verdict}: {claim}"
        self.rows[claim] = {"claim": claim, "holds": bool(holds), "measured": measured}
        if self.output:
            text = json.dumps(list(self.rows.values()), indent=1)
            self._path(f"claims/{self.notebook}.json").write_text(text)

    def figure(self, number: int, figure: Figure) -> None:
        """Save one of the paper's figures."""
        if self.output:
            dpi = min(200, 2600 / figure.get_figwidth())  # 300 dpi across a printed page
            figure.savefig(self._path(f"figures/figure{number}.png"), dpi=dpi)

    def _path(self, name: str) -> Path:
        path = Path(self.output, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path


def are_defaults(function: Callable, arguments: dict) -> bool:
    """Whether these are the function's default arguments, which for an example are the paper's."""
    parameters = inspect.signature(function).parameters
    return all(parameters[name].default == value for name, value in arguments.items())


def listed(values, digits: int = 4) -> str:
    """Numbers for a sentence."""
    return ", ".join(f"{value:.{digits}g}" for value in values)
