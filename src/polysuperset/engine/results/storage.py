"""A result's fields as a JSON file. docs/after-the-solve.md describes the format."""

import json
import math
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from polysuperset.engine.results.policy import Policy
from polysuperset.engine.results.scenarios import DecidingScenarios
from polysuperset.engine.results.second_stage import SecondStagePolicy
from polysuperset.engine.results.status import Status, Termination
from polysuperset.engine.separation.states import StateEquations
from polysuperset.errors import InputError

FORMAT = "polysuperset result"
FORMAT_VERSION = 2
HISTORY = {
    "iteration": int,
    "phase": str,
    "objective": float,
    "bound": float,
    "gap": float,
    "violation": float,
    "distance": float,
    "cuts": int,
    "seconds": float,
    "attempt": str,
}
# What a file of format 1 lacks, with the values that stand in for it
_NEW_IN_2: dict[str, Any] = {"scenarios": {"sets": [], "rows": []}, "request": {}, "solver_trees": []}


def write(fields: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """The file appears whole or not at all, so a failure leaves an earlier one as it was."""
    document = {"format": FORMAT, "format_version": FORMAT_VERSION}
    document |= {name: fields[name] for name in _READERS}
    document["history"] = {
        name: [_as_json(kind(row[name])) for row in fields["_history"]] for name, kind in HISTORY.items()
    }
    document["policy"] = _policy_as_json(fields["_policy"])
    document["scenarios"] = {"sets": fields["_scenarios"].sets, "rows": list(fields["_scenarios"].rows.items())}
    document["request"] = fields["_request"]
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    target = _as_path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"the result cannot be saved as {path}: {error.strerror}. Choose another place.") from None
    finally:
        if partial.exists():
            partial.unlink()


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `Result`."""
    source = _as_path(path)
    try:
        document = json.loads(source.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a saved result: it is not valid JSON. Save it again.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved result. Open a file that result.save wrote.")
    version = document.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade polysuperset."
        )

    def part(name: str, reader: Callable[[Any], Any]) -> Any:
        try:
            return reader(document[name])
        except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError):
            raise InputError(
                f"{path} is damaged: its '{name}' is missing or malformed. Save the result again."
            ) from None

    part("format_version", lambda version: _require(type(version) is int and version >= 1))
    if version == 1:
        document = part("policy", lambda policy: document | _NEW_IN_2 | {"policy": policy | {"second_stage": None}})
    fields = {name: part(name, reader) for name, reader in _READERS.items()}
    fields["_history"] = part("history", _history)
    fields["_policy"] = part("policy", lambda data: _policy(data, fields["values"]))
    fields["_scenarios"] = part("scenarios", _scenarios)
    fields["_request"] = part("request", _exactly(dict))
    return fields


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a result's file is given by its name or a Path, not by {path!r}.")
    return Path(path)


def _as_json(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _policy_as_json(policy: Policy) -> dict[str, Any]:
    return {
        "parameters": list(policy.parameters),
        "nominal": policy.nominal.tolist(),
        "center": policy.center.tolist(),
        "half_width": policy.half_width.tolist(),
        "rules": {
            name: [[list(monomial), value] for monomial, value in rule.items()] for name, rule in policy.rules.items()
        },
        "states": None if policy.states is None else policy.states.as_data(),
        "second_stage": None if policy.second_stage is None else policy.second_stage.as_data(),
    }


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError


def _exactly(kind: type) -> Callable[[Any], Any]:
    def reader(value: Any) -> Any:
        _require(type(value) is kind)
        return value

    return reader


def _number(value: Any) -> float:
    _require(type(value) in (int, float) and math.isfinite(value))
    return float(value)


def _optional(reader: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else reader(value)


def _by_name(reader: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    return lambda mapping: {name: reader(value) for name, value in mapping.items()}


def _each(reader: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda values: tuple(map(reader, _exactly(list)(values)))


_READERS: dict[str, Callable[[Any], Any]] = {
    "status": Status,
    "termination": Termination,
    "message": _exactly(str),
    "objective": _optional(_number),
    "bound": _optional(_number),
    "gap": _optional(_number),
    "certified": _exactly(bool),
    "violation": _optional(_number),
    "solvers": _each(_exactly(str)),
    "solver_trees": _each(_exactly(str)),
    "seconds": _number,
    "conflict": _each(_exactly(str)),
    "shortfall": _optional(_number),
    "nominal_feasible": _optional(_exactly(bool)),
    "values": _by_name(_number),
    "duals": _by_name(_number),
    "worst_case": _by_name(_by_name(_number)),
}


def _history(columns: Any) -> list[dict[str, Any]]:
    def measure(value: Any) -> float:
        return math.nan if value is None else float(value) if value in ("inf", "-inf") else _number(value)

    read_columns = [
        _each(measure if kind is float else _exactly(kind))(columns[name]) for name, kind in HISTORY.items()
    ]
    return [dict(zip(HISTORY, row)) for row in zip(*read_columns, strict=True)]


def _scenarios(data: Any) -> DecidingScenarios:
    rows = {label: _by_name(_number)(row) for label, row in _exactly(list)(data["rows"])}
    return DecidingScenarios(sets=_each(_by_name(_number))(data["sets"]), rows=rows)


def _policy(data: Any, values: dict[str, float]) -> Policy:
    parameters = _each(_exactly(str))(data["parameters"])
    rules = _by_name(lambda rule: {_each(_exactly(int))(monomial): _number(value) for monomial, value in rule})(
        data["rules"]
    )
    policy = Policy(
        parameters=parameters,
        nominal=np.array(_each(_number)(data["nominal"])),
        center=np.array(_each(_number)(data["center"])),
        half_width=np.array(_each(_number)(data["half_width"])),
        rules=rules,
        states=_optional(StateEquations.from_data)(data["states"]),
        second_stage=_optional(lambda own: SecondStagePolicy.from_data(own, len(parameters)))(data["second_stage"]),
    )
    adapting = [*rules, *(() if policy.states is None else policy.states.names)]
    adapting += () if policy.second_stage is None else policy.second_stage.named
    _require(all(name in values for name in adapting) and bool((policy.half_width > 0).all()))
    _require(len(policy.nominal) == len(policy.center) == len(policy.half_width) == len(parameters) * bool(adapting))
    _require(all(0 <= number < len(parameters) for rule in rules.values() for monomial in rule for number in monomial))
    return policy
