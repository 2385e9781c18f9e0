"""A model in a few lines, for people."""

import math
from collections.abc import Iterator
from textwrap import fill
from typing import Any

from streamprog.display import number, printable
from streamprog.engine.model_document import ModelDocument
from streamprog.engine.service_summary import service_lines
from streamprog.models.family import Family
from streamprog.models.registry import LIFETIME
from streamprog.models.rul.rul import Rul

Line = tuple[str, str]
_LABEL_WIDTH, _WIDTH = 13, 100
_LONGEST_LIST_SHOWN = 6


def summary_lines(checked: ModelDocument, version: str, family: Family, life: Rul) -> list[Line]:
    """Labelled lines. A model that was written, guessed or refitted records less of its making."""
    document: dict[str, Any] = {"fit": {}} | checked.model_dump(mode="json", exclude_none=True)
    record, rows = document["fit"], "bins" if document.get("stage", {}).get("bin") else "readings"
    low, median, high = map(number, life.quantile([0.05, 0.5, 0.95]))
    signals = f" on {', '.join(checked.signals)}" if checked.signals else ""
    return [
        ("model", f"{version}: {checked.family}{signals}"),
        *([("data", _data(record["data"], rows))] if "data" in record else []),
        *_preparation(document),
        *_in_service(document),
        *_attributes(document),
        *_threshold(document),
        *service_lines(checked, family),
        *_parameters(document["parameters"], record.get("standard_errors", {})),
        *([("fit", _quality(record))] if "aic" in record else []),
        *_choice(record),
        *_calibration(record.get("calibration")),
        *_forest(record.get("forest"), document),
        ("new unit", f"median life {median}, 90 % between {low} and {high}"),
        ("horizon", number(checked.horizon) if checked.horizon else "none"),
    ]


def as_text(lines: list[Line]) -> str:
    return "\n".join(
        fill(
            printable(text),
            _WIDTH,
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
        )
        for label, text in lines
    )


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(value: Any, digits: int = 4) -> str:
    return ", ".join(number(one, digits) for one in _listed(value))


def _data(data: dict[str, Any], rows: str) -> str:
    return (
        f"{data['readings']:,} {rows} of {data['lives']:,} lives in {data['units']:,} units; "
        f"{data['failures']:,} failed"
    )


def _preparation(document: dict[str, Any]) -> Iterator[Line]:
    stage = document.get("stage") or {}
    steps = {
        "logged": stage.get("transform") == "log",
        "corrected for the operating regime": stage.get("settings"),
        f"compared with their peers by {stage.get('peers')}": stage.get("peers"),
        "gated against spikes": document.get("gate") not in (None, False),
        f"averaged every {number(stage.get('bin'))}": stage.get("bin"),
        f"fused ({stage.get('fuse')})": stage.get("fuse"),
        "taken from each unit's baseline": stage.get("baseline"),
        "smoothed": stage.get("smoothing"),
        "modelled from their onset": "onset" in document,
    }
    yield "readings", ", ".join(step for step, taken in steps.items() if taken) or "as they are"


def _in_service(document: dict[str, Any]) -> Iterator[Line]:
    record = document["fit"]
    counts = record.get("diagnostics", {}).get("onset_counts", {})
    if "unannounced" in counts:
        shown = (
            "{onsets:,} of {lives:,} lives showed a defect, and {unannounced:,} failed with none"
        )
        yield "fleet", f"mostly healthy: {shown.format(**counts)}"
    for found in record.get("mostly_healthy", {}).get("signals", [])[:_LONGEST_LIST_SHOWN]:
        use = "used" if found["signal"] in document["signals"] else "dropped"
        shown = "showed {warned:.0%} of the defects, typically for {lead:.0f} readings"
        yield "", f"  {found['signal']} ({use}) {shown.format(**found)}"


def _attributes(document: dict[str, Any]) -> Iterator[Line]:
    effects, label = document.get("attribute_effects", {}), "attributes"
    for name in document.get("attributes", ()):
        found = [
            f"{what} {_factors(effects[key][name])}"
            for key, what in (("rate", "rate of wear"), ("onset", "age at onset"))
            if name in effects.get(key, {})
        ]
        yield label, f"{name}: {'; '.join(found) or 'no effect was found'}"
        label = ""


def _factors(effect: dict[str, Any]) -> str:
    shifts = list(effect.get("values", {}).items())[:_LONGEST_LIST_SHOWN]
    for end in effect.get("range") or () if not shifts else ():
        shifts.append((number(end), effect.get("intercept", 0) + effect.get("slope", 0) * end))
    return ", ".join(f"x {math.exp(shift):.2f} for {value}" for value, shift in shifts)


def _threshold(document: dict[str, Any]) -> Iterator[Line]:
    record = document["fit"]
    is_given = "spec" not in record or "threshold" in record["spec"]
    source = "as given" if is_given else "learnt from the failures"
    if document.get("threshold") is None:
        source = "none" if document["family"] == LIFETIME else source
        yield "threshold", source
        return
    spread = document.get("threshold_sd")
    text = _numbers(document["threshold"]) + (f" (sd {_numbers(spread, 2)})" if spread else "")
    directions = ", ".join(_listed(document.get("direction", "up")))
    yield "threshold", f"{text}, {source}; direction {directions}"


def _parameters(parameters: dict[str, Any], errors: dict[str, Any]) -> Iterator[Line]:
    label = "parameters"
    for name, value in parameters.items():
        if isinstance(value, str):
            text = value
        elif value is None:
            continue
        elif _is_short(value):
            error = errors.get(name)
            known = error is not None and _is_short(error)
            text = _numbers(value) + (f" +- {_numbers(error, 2)}" if known else "")
        else:
            text = "in the model file"
        yield label, f"{name} = {text}"
        label = ""


def _is_short(value: Any) -> bool:
    values = _listed(value)
    return len(values) <= _LONGEST_LIST_SHOWN and all(isinstance(v, int | float) for v in values)


def _quality(record: dict[str, Any]) -> str:
    text = (
        f"{'converged' if record['converged'] else 'DID NOT CONVERGE'}; "
        f"log-likelihood {number(record['log_likelihood'], 6)}, AIC {number(record['aic'], 6)}"
    )
    if bics := record.get("bic_by_time_scale"):
        text += "; BIC " + ", ".join(f"{number(bic, 5)} {scale}" for scale, bic in bics.items())
    return text


def _choice(record: dict[str, Any]) -> Iterator[Line]:
    if "selection" not in record:
        return
    yield "why", record["selection"]["reason"]
    candidates = record["selection"]["candidates"][:_LONGEST_LIST_SHOWN]
    width = max((len(candidate["candidate"]) for candidate in candidates), default=0)
    for candidate in candidates:
        result = f"not fitted: {candidate['fault']}" if "fault" in candidate else (
            f"loss {candidate['loss']:.3f}  coverage {candidate['coverage']:4.0%}"
        )  # fmt: skip
        yield "", f"  {candidate['candidate']:{width}}  {result}"


def _calibration(calibration: dict[str, Any] | None) -> Iterator[Line]:
    if calibration is None:
        return
    if "untested" in calibration:
        yield "intervals", f"not checked by backtest: {calibration['untested']}"
        return
    failures, widening = calibration["failures"], calibration["widening"]
    if calibration.get("cannot_tell"):
        text = f"with only {failures} failures, a backtest cannot tell whether the intervals hold"
        yield "intervals", text + f"; they are widened by {widening:g}" * (widening > 1)
        return
    text = f"out of sample, on {failures:,} failures, the 90 % intervals covered "
    text += f"{calibration['coverage']:.0%}"
    if calibration["widening"] > 1:
        text += (
            f"; widened by {calibration['widening']:g} on the log scale, "
            f"they cover {calibration['widened_coverage']:.0%}"
        )
    if stand_in := calibration["stand_in_threshold"]:
        text += f" (of the times to reach {_numbers(stand_in)}, as few lives reach the threshold)"
    yield "intervals", text


def _forest(record: dict[str, Any] | None, document: dict[str, Any]) -> Iterator[Line]:
    if not record or "loss" not in record:
        return
    loss = record["loss"]
    yield (
        "forest",
        (
            f"{'blended in' if record['kept'] else 'left out'}: on {record['lives']} held-out "
            f"lives the loss was {loss['family']:.3f} for the family, {loss['forest']:.3f} "
            f"for a forest and {loss['blend']:.3f} for their blend, a gain of "
            f"{record['gain']:.0%} +- {record['gain_standard_error']:.0%}"
        ),
    )
    if record["kept"]:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in record["importance"].items())
        yield "", f"the blend's 90 % intervals covered {record['coverage']:.0%}"
        yield "", f"what mattered: {shares}"
        if further := [*document["forest"]["columns"], *document["forest"]["attributes"]]:
            yield "", f"it also reads {', '.join(further)}: send them with the readings"
