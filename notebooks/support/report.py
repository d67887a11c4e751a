"""Collect a notebook's verdicts and figures for the workflow."""

import inspect
import json
import textwrap
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
from IPython import get_ipython
from matplotlib.figure import Figure

WIDTH = 96  # characters that a page shows without scrolling
INDENT = {"initial_indent": "  ", "subsequent_indent": "    "}
STYLE = {
    "figure.constrained_layout.use": True,
    "figure.dpi": 85,
    "figure.figsize": (5.5, 3.6),
    "axes.formatter.limits": (-3, 4),
    "axes.titlesize": "medium",
    "axes.titley": 1.0,  # the search for a free place would take a quarter of the drawing time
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

    def claim(
        self,
        claim: str,
        holds: bool,
        measured: str,
        expect: bool = True,
        *,
        where: str = "",
        threshold: str = "",
    ) -> None:
        """Assert that a claim holds or, with expect=False, that it does not.

        `where` is its place in the paper; a claim without one is our own. `threshold` is the
        number that we have put on the paper's words, such as "a factor of 5 to 20".
        """
        verdict = "holds" if holds else "does not hold"
        print(textwrap.fill(f"The paper, {where}: {claim}" if where else claim, WIDTH))
        row = {"claim": claim, "where": where, "threshold": threshold, "measured": measured}
        self._record(row, verdict, holds, expect)

    def question(self, question: str, yes: bool, measured: str, expect: bool = True) -> None:
        """Assert the answer to a question of ours, on which the paper says nothing."""
        print(textwrap.fill(f"Our question: {question}", WIDTH))
        row = {"claim": question, "where": "", "threshold": "", "measured": measured}
        self._record(row, "yes" if yes else "no", yes, expect)

    def _record(self, row: dict, verdict: str, holds: bool, expect: bool) -> None:
        print(textwrap.fill(f"{verdict}: {row['measured']}", WIDTH, **INDENT))
        if row["threshold"]:
            print(textwrap.fill(f"our threshold: {row['threshold']}", WIDTH, **INDENT))
        assert holds == expect or not self.strict, f'Unexpectedly, "{verdict}": {row["claim"]}'
        self.rows[row["claim"]] = {**row, "holds": bool(holds), "verdict": verdict}
        if self.output:
            text = json.dumps(list(self.rows.values()), indent=1)
            self._path(f"claims/{self.notebook}.json").write_text(text)

    def figure(self, number: int, figure: Figure) -> None:
        """Save one of the paper's figures."""
        if self.output:
            if layout := figure.get_layout_engine():  # once, for the file and the notebook's copy
                layout.execute(figure)
            figure.set_layout_engine("none")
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


def below(value: float, bound: float) -> str:
    """A rounding error or a count, as a bound. Its digits would differ between processors."""
    return f"below {bound:g}" if value < bound else f"{value:.1e}, above {bound:g}"


def listed(values, digits: int = 4) -> str:
    """Numbers for a sentence."""
    return ", ".join(f"{value:.{digits}g}" for value in values)
