"""Says in words what the corrections changed between the first plan and the chosen one."""

from collections import Counter
from collections.abc import Mapping

from cosim.studies.loop import Outcome
from validation.replay.step import ReplayedStep


def describe_corrections(outcome: Outcome) -> list[str]:
    first, chosen = outcome.rounds[0].replay, outcome.chosen.replay
    if first is chosen:
        return []
    broken = Counter(str(each.rule) for step in first.findings for each in step)
    if broken:
        counts = ", ".join(f"{count} {rule}" for rule, count in broken.most_common())
        opening = f"The first plan failed in AC, with violations of these rules: {counts}."
    elif not first.matches_prediction:
        opening = "The first plan held in AC, but its model was off."
    else:
        return []
    steps = (_step(before, after) for before, after in zip(first.steps, chosen.steps, strict=False))
    return [opening, *filter(None, steps)]


def _step(before: ReplayedStep, after: ReplayedStep) -> str:
    old, new = before.setting, after.setting
    changes = [
        f"{count} {noun if count == 1 else plural}"
        for noun, plural, count in (
            ("switch", "switches", _differing(old.closed, new.closed, 0)),
            ("load", "loads", _differing(old.shares, new.shares, 0.01)),
            ("tap", "taps", _differing(old.taps, new.taps, 0)),
            ("capacitor", "capacitors", _differing(old.capacitor_stages, new.capacitor_stages, 0)),
            ("generator", "generators", _differing(old.outputs_kva, new.outputs_kva, 1)),
        )
        if count
    ]
    if not changes:
        return ""
    served = [step.load_kva.real.sum() for step in (before, after)]
    sentence = f"Step {after.number}: changed {', '.join(changes)}"
    sentence += f"; served {served[0]:,.0f} to {served[1]:,.0f} kW"
    errors = before.max_voltage_error_pu, after.max_voltage_error_pu
    if None not in errors:
        sentence += f"; model error {errors[0]:.4f} to {errors[1]:.4f} pu"
    return sentence + "."


def _differing(old: Mapping[str, complex], new: Mapping[str, complex], beyond: float) -> int:
    return sum(abs(value - old.get(name, value)) > beyond for name, value in new.items())
