"""What the command prints."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..fields.field import Field
from ..fields.grid import Grid
from ..fields.sampling.data import at_time
from ..fields.sampling.sampler import Sampler
from ..fields.trains.interpolation import TrainData
from ..formats.trains.train import TensorTrain
from ..problem_files.problem import ProblemFile

_ERROR_POINTS = 32  # along each axis, for the error against `exact`


def summarize(
    problem: ProblemFile, labels: Any, states: list[Any], seconds: float
) -> dict[str, Any]:
    """The object that --json prints, of states that are fields or dicts of them. Collective."""
    named = [problem.named(state) for state in states]
    series = {name: [state[name] for state in named] for name in problem.unknowns}
    parts = {name: _of_unknown(problem, name, labels, own) for name, own in series.items()}
    summary = dict(max(parts.values(), key=lambda part: _doubt(part["report"])))
    summary["points"] = problem.points
    if len(parts) > 1:
        summary["values"] = {name: part.pop("values") for name, part in parts.items()}
        summary["unknowns"] = parts
        if errors := [part["error"] for part in parts.values() if "error" in part]:
            summary["error"] = max(errors)
    if problem.kind != "solve":
        summary["eigenvalues" if problem.kind == "eigs" else "times"] = _as_lists(labels)
    comm = series[problem.unknowns[0]][0]._space.comm
    return summary | {"seconds": seconds, "processes": comm.size}


def _doubt(report: dict[str, Any]) -> tuple[bool, float]:
    return not report["resolved"], report["error_estimate"]


def _of_unknown(
    problem: ProblemFile, name: str, labels: Any, states: list[Field]
) -> dict[str, Any]:
    """The degree, reports, values and error of one unknown."""
    last, is_single = states[-1], problem.kind == "solve"
    reports = [asdict(u.report) for u in states if u.report]
    worst = max(reports, key=lambda report: report["error_estimate"])
    part: dict[str, Any] = {
        "degree": last.degree,
        "report": worst if problem.kind == "eigs" else reports[-1],
    }
    if last.ranks:
        part["ranks"] = last.ranks
    if any(last.breaks):
        part["breaks"] = last.breaks
    if not is_single:
        part["reports"] = reports
    points = np.reshape(problem.points, (-1, len(last.box)))
    values = np.array([u(*points.T) for u in states])
    if np.iscomplexobj(labels):
        values = values.astype(complex)
    part["values"] = _as_lists(values[0] if is_single else values)
    if problem.exact is not None and name in (exact := problem.named(problem.exact)):
        part["error"] = max(
            _error(u, at_time(exact[name], t), name in problem.free_levels)
            for u, t in zip(states, [0.0] if is_single else labels)
        )
    return part


def _as_lists(numbers: Any) -> list[Any]:
    """Numbers as nested lists, where a complex one is the pair of its parts."""
    is_complex = np.iscomplexobj(numbers)
    return (np.stack([numbers.real, numbers.imag], -1) if is_complex else numbers).tolist()


def _error(u: Field, exact: Any, has_free_level: bool) -> float:
    """The largest difference from the exact solution on a scattered grid, less any free level."""
    if isinstance(u._tensor, TensorTrain):
        return TrainData(exact, u._space, "exact", []).misfit(u._tensor)
    grid = Grid.scattered(u.box, _ERROR_POINTS, u._space.comm)
    wanted = Sampler(exact, len(u.box), "exact").all_values(grid)
    difference = u(*np.ix_(*grid.points)) - wanted
    return float(np.abs(difference - (difference.mean() if has_free_level else 0)).max())


def _number_text(value: Any) -> str:
    return f"{value[0]:.14g} {value[1]:+.14g}i" if isinstance(value, list) else f"{value:.15g}"


def _unknown_text(part: dict[str, Any]) -> str:
    report = part["report"]
    words = [
        f"degree {' x '.join(map(str, part['degree']))}",
        f"error estimate {report['error_estimate']:.1e}",
        "" if report["resolved"] else "not resolved",
        f"error {part['error']:.1e}" if "error" in part else "",
    ]
    return ", ".join(filter(None, words))


def as_text(summary: dict[str, Any], name: str = "u") -> str:
    """The summary for people to read. `name` is that of the unknown, if there is only one."""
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
    text = [f"{label:<18} {value}" for label, value in lines.items() if value]
    text += [f"{key:<18} {_unknown_text(own)}" for key, own in summary.get("unknowns", {}).items()]
    by_unknown = summary["values"] if "unknowns" in summary else {name: summary["values"]}

    def values(rows: dict[str, list[Any]], indent: str) -> list[str]:
        places = (", ".join(f"{x:.12g}" for x in point) for point in summary["points"])
        return [
            f"{indent}{unknown}({place}) = {_number_text(row[k])}"
            for k, place in enumerate(places)
            for unknown, row in rows.items()
        ]

    for key, symbol in (("eigenvalues", "lambda"), ("times", "t")):
        for index, label in enumerate(summary.get(key, ())):
            rows = {unknown: own[index] for unknown, own in by_unknown.items()}
            text += [f"{symbol} = {_number_text(label)}", *values(rows, "  ")]
    return "\n".join(text + ([] if "reports" in summary else values(by_unknown, "")))
