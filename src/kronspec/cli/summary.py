"""What the command prints."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..fields.field import Field
from ..fields.grid import Grid
from ..fields.sampling.data import at_time
from ..fields.sampling.sampler import Sampler
from ..problem_files.problem import ProblemFile

_ERROR_POINTS = 32  # along each axis, for the error against `exact`


def summarize(
    problem: ProblemFile, labels: Any, states: list[Field], seconds: float
) -> dict[str, Any]:
    """The object that --json prints. Collective."""
    last, is_single = states[-1], problem.kind == "solve"
    reports = [asdict(u.report) for u in states if u.report]
    worst = max(reports, key=lambda report: report["error_estimate"])
    summary: dict[str, Any] = {
        "degree": last.degree,
        "report": worst if problem.kind == "eigs" else reports[-1],
    }
    if last.ranks:
        summary["ranks"] = last.ranks
    if any(last.breaks):
        summary["breaks"] = last.breaks
    if not is_single:
        summary["eigenvalues" if problem.kind == "eigs" else "times"] = _as_lists(labels)
        summary["reports"] = reports
    points = np.reshape(problem.points, (-1, len(last.box)))
    values = np.array([u(*points.T) for u in states])
    if np.iscomplexobj(labels):
        values = values.astype(complex)
    summary |= {"points": problem.points, "values": _as_lists(values[0] if is_single else values)}
    if problem.exact is not None:
        times = [0.0] if is_single else labels
        summary["error"] = max(_error(u, at_time(problem.exact, t)) for u, t in zip(states, times))
    return summary | {"seconds": seconds, "processes": last._space.comm.size}


def _as_lists(numbers: Any) -> list[Any]:
    """Numbers as nested lists, where a complex one is the pair of its parts."""
    is_complex = np.iscomplexobj(numbers)
    return (np.stack([numbers.real, numbers.imag], -1) if is_complex else numbers).tolist()


def _error(u: Field, exact: Any) -> float:
    """The largest difference from the exact solution on a scattered grid."""
    grid = Grid.scattered(u.box, _ERROR_POINTS, u._space.comm)
    wanted = Sampler(exact, len(u.box), "exact").all_values(grid)
    return float(np.abs(u(*np.ix_(*grid.points)) - wanted).max())


def _number_text(value: Any) -> str:
    return f"{value[0]:.14g} {value[1]:+.14g}i" if isinstance(value, list) else f"{value:.15g}"


def as_text(summary: dict[str, Any]) -> str:
    """The summary for people to read."""
    report, count = summary["report"], summary["processes"]
    verdict = f" in {report['covers']}" if report["covers"] else ""
    verdict += " (resolved)" if report["resolved"] else " (not resolved to the tolerance)"
    lines = {
        "degree": " x ".join(map(str, summary["degree"])),
        "pieces": " x ".join(str(len(cuts) + 1) for cuts in summary.get("breaks", ())),
        "ranks": " x ".join(map(str, summary.get("ranks", ()))),
        "method": report["method"],
        "steps" if "times" in summary else "iterations": str(report["iterations"]),
        "residual": f"{report['residual']:.1e}",
        "boundary residual": f"{report['boundary_residual']:.1e}",
        "error estimate": f"{report['error_estimate']:.1e}{verdict}",
        "  except": report["left_out"],
        "error": f"{summary['error']:.1e}" if "error" in summary else "",
        "time": f"{summary['seconds']:.3f} s on {count} {'processes' if count > 1 else 'process'}",
    }
    text = [f"{name:<18} {value}" for name, value in lines.items() if value]

    def values(row: list[Any], indent: str) -> list[str]:
        places = (", ".join(f"{x:.12g}" for x in point) for point in summary["points"])
        return [f"{indent}u({place}) = {_number_text(value)}" for place, value in zip(places, row)]

    for key, symbol in (("eigenvalues", "lambda"), ("times", "t")):
        for label, row in zip(summary.get(key, ()), summary["values"]):
            text += [f"{symbol} = {_number_text(label)}", *values(row, "  ")]
    return "\n".join(text + ([] if "reports" in summary else values(summary["values"], "")))
