"""From the table of unknowns to the terms of their derivatives."""

import numpy as np

from risflow.kernels.ml import factors
from risflow.kernels.ml.factors import BY_OWN, HIGH, LOG_GAIN, LOW, NO_LEG, ON_BS, ON_VEHICLE, PHASE, VALUE, Plan
from risflow.model.unknowns import UNKNOWNS, Factor, Unknown, names_of

_ROLES = {"bs": (factors.FIRST_BS_PATH, factors.BS_ECHO), "vehicle": (factors.VEHICLE_PATH,)}


def column_of(unknown: Unknown) -> int:
    """Its place in a row of the fit."""
    return names_of(unknown.leg).index(unknown.name)


def roles_of(unknown: Unknown) -> list[int]:
    """The kinds of row that have it."""
    return list(_ROLES[unknown.leg])


def plan_for(bounds: np.ndarray, *, running_doppler: bool) -> Plan:
    """The plan of a fit that moves whatever these bounds leave free."""
    free = bounds[..., LOW] < bounds[..., HIGH]
    terms: list[list[int]] = []
    ris_slopes: list[tuple[int, int]] = []

    def add(leg: int, column: int, factor: Factor, variant: int) -> None:
        terms.append([leg, column, *(variant if each == factor else VALUE for each in Factor)])

    add(NO_LEG, 0, Factor.SYMBOLS, VALUE)
    for unknown in UNKNOWNS:
        leg, column = ON_BS if unknown.leg == "bs" else ON_VEHICLE, column_of(unknown)
        if not free[roles_of(unknown), column].any():
            continue
        if column == factors.DOPPLER:
            add(leg, column, Factor.SLOTS, BY_OWN)
            if running_doppler:
                add(leg, column, Factor.HALF_SLOTS, BY_OWN)
                add(leg, column, Factor.SYMBOLS, factors.SYMBOLS_BY_DOPPLER)
        elif unknown.moves == (Factor.HALF_SLOTS,):
            ris_slopes.append((leg, column))
            add(leg, column, Factor.HALF_SLOTS, BY_OWN + len(ris_slopes))
        else:
            add(leg, column, unknown.moves[0], BY_OWN)
    if free[factors.BS_ECHO, LOG_GAIN]:
        add(ON_BS, LOG_GAIN, Factor.SYMBOLS, VALUE)
        add(ON_BS, PHASE, Factor.SYMBOLS, factors.SYMBOLS_BY_PHASE)
    return Plan(bounds, np.array(terms, np.int64), np.array(ris_slopes, np.int64).reshape(-1, 2))
