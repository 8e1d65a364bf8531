"""The tables [time] and [eigen], and the terms of the equations that call for them."""

from typing import Any, NamedTuple

from ..errors import ProblemError
from ..fields.sampling.data import at_time
from .document import Entries, Entry
from .reader import Reader

BOTH_RATES = (
    "an equation may have {0}_t or {0}_tt, but not both: for damping, make {0}_t a second unknown"
)
INHOMOGENEOUS = "every term of an eigenproblem must have {0} in it, and none a time derivative"

_TIME_KEYS = ["u0", "velocity", "dt", "times"]
_LIKELY_MEANT = {
    "initial": "u0", "end": "times", "t_end": "times", "step": "dt", "count": "k", "nev": "k",
    "shift": "target", "v0": "velocity", "u1": "velocity", "u_t": "velocity",
}  # fmt: skip


class Call(NamedTuple):
    """The name of an entry point, and what the equations and their table give it."""

    kind: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


def match_tables(top: Entries, name: str, has_rate: bool, has_eigenvalue: bool) -> None:
    """Refuse a term without its table, and a table without its term. `name` is an unknown's."""
    for table, term, has_term, keys in (
        ("time", f"{name}_t or {name}_tt", has_rate, "u0 and times"),
        ("eigen", f"lambda*{name}", has_eigenvalue, "k"),
    ):
        if has_term and table not in top:
            raise ProblemError(f"an equation with {term} needs a table [{table}] with {keys}")
        if table in top and not has_term:
            raise top[table].error(
                f"this table needs an equation with {term}, whose factor is not 0"
            )


def read_eigen(table: Entry, reader: Reader) -> tuple[int, dict[str, Any]]:
    """The number of eigenvalues, and the keywords of `eigs`."""
    entries = table.entries(["k", "target"], _LIKELY_MEANT)
    count = reader.whole_numbers(entries["k"]) if "k" in entries else 1
    if "target" not in entries:
        return count, {}
    return count, {"target": reader.complex_number(entries["target"], entries["target"].value)}


def read_time(
    table: Entry, reader: Reader, evolving: list[str], is_wave: bool
) -> tuple[Any, list[float], dict[str, Any]]:
    """The initial state, the times and the keywords of `evolve`.

    `evolving` are the unknowns that have a time derivative.
    """
    unknowns = reader.unknowns
    initial, entries = _initial_states(table, reader, evolving)
    lacking = [f"{name}0" for name in evolving if name not in initial]
    if missing := lacking + ["times"] * ("times" not in entries):
        raise table.error(f"this table lacks {' and '.join(missing)}")
    if "velocity" in entries and not is_wave:
        raise entries["velocity"].error(
            f"only an equation with {evolving[0]}_tt starts with a velocity"
        )

    def at_start(given: dict[str, Any]) -> Any:
        states = {name: at_time(given.get(name, 0.0), 0.0) for name in evolving}
        return states[evolving[0]] if unknowns.is_single else states

    times = reader.numbers(entries["times"], entries["times"].value)
    keywords: dict[str, Any] = {}
    if "dt" in entries:
        keywords["dt"] = reader.number(entries["dt"], entries["dt"].value)
    if is_wave:
        entry = entries.get("velocity")
        keywords["velocity"] = at_start(reader.data_by_unknown(entry, True) if entry else {})
    return at_start(initial), times, keywords


def _initial_states(
    table: Entry, reader: Reader, evolving: list[str]
) -> tuple[dict[str, Any], Entries]:
    """The states from u0 and from keys such as T0, and the table's other entries."""
    unknowns, others = reader.unknowns, {}
    given: list[tuple[Entry, dict[str, Any]]] = []
    for key, entry in table.entries(fold_case=False).items():
        names = unknowns.of_key(key[:-1].removesuffix("_")) if key.endswith("0") else []
        is_for_all = key == "u0" and isinstance(entry.value, dict | list) and len(names) < 2
        if names and not is_for_all:
            states = reader.components(entry, entry.value, len(names))
            given.append((entry, dict(zip(names, states))))
        else:
            others[entry.key] = entry.value
    rest = Entry(table.document, table.tables, table.key, others)
    own_keys = [f"{name}0" for name in evolving if name != "u"]
    entries = rest.entries(
        _TIME_KEYS + own_keys, {k: v for k, v in _LIKELY_MEANT.items() if k[:-1] not in evolving}
    )
    for key in own_keys:
        if key in entries:  # which got here by being in another letter case
            raise entries[key].error(f"unknown key: did you mean {key!r}?")
    if "u0" in entries:
        given.append((entries["u0"], reader.data_by_unknown(entries["u0"])))
    initial: dict[str, Any] = {}
    for entry, own in given:
        if repeated := [name for name in own if name in initial]:
            raise entry.error(f"this gives {repeated[0]} a second initial state: keep one")
        initial |= own
    return initial, entries
