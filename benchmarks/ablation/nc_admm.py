"""The departures of `nc-admm`, and the cases that they are measured on."""

from benchmarks.ablation.table import Ablation, Change


def departures() -> dict[str, Change]:
    at = "controllers.pickup.nc_admm."
    return {
        "The loads' slopes": {at + "controller.with_load_slopes": lambda _, fitted, *__: fitted},
        "The move penalty": {at + "rounding.MOVE_PENALTY": 0},
    }


ABLATION = Ablation(departures, lambda: ["ieee123-blackout", "ieee123-fault"])
