"""The compiled difference equations. docs/studies/flu.md states them.

A *cell* is one age group of one region, numbered age × regions + region. Regions are the inner
axis because travel, the only cost that grows with their square, then runs over adjacent numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel_with

STATES = ("S", "E", "IP", "IA", "ISR", "ISH", "HR", "HD", "R", "D", "M", "MV")
S, E, IP, IA, ISR, ISH, HR, HD, R, D, M, MV = range(len(STATES))
EXITS = ("sigma", "sigma_P", "gamma_A", "gamma_S", "zeta", "gamma_H", "pi", "eta")
"""The rates of leaving E to R, in the order of `STATES`."""

# Sums may be fused and reordered, but NaN still marks a failure.
_kernel = kernel_with(fastmath={"contract", "reassoc"})
# Without reference counts, which would be updated for every array in every sub-step.
_inner = kernel_with(fastmath={"contract", "reassoc"}, _nrt=False)
# Below this, nine terms of the series for 1 − exp(−x) are exact to the last digit.
_SMALL = 0.05


class Constants(NamedTuple):
    """All that no parameter of a study changes. Arrays are by cell unless they say otherwise."""

    steps_per_day: int
    exits: Floats
    """Axes: rate, cell."""
    asymptomatic: Floats
    fatal: Floats
    presymptomatic_weight: Floats
    asymptomatic_weight: Floats
    protection: Floats
    """k / (1 − k). Axes: infection, admission or death; from infection or vaccine; cell."""
    saturation: Floats
    """Axes: from infection or vaccine, cell."""
    waning: Floats
    """Axes: from infection or vaccine, cell."""
    travel: Floats
    """Axes: home, destination. The diagonal is zero."""
    contacts: Floats
    """Axes: all, school or work; own age; contact's age."""
    closed: Floats
    """Axes: day, school or work, region."""
    susceptibility: Floats
    """With the effect of humidity. Axes: day, cell."""
    mobility: Floats
    """Axes: day, cell."""
    vaccination: Floats
    """Axes: day, cell."""


@_kernel
def solve(
    constants: Constants, state: Floats, beta: Floats, ihr: Floats, stretch: float, out: Floats
) -> None:
    """Advance `state` (axes: state, cell), and fill `out` (axes: day, cell) with admissions.

    After the last day of the daily inputs, their last week repeats.
    """
    c = constants
    regions, ages, cells = len(c.travel), c.contacts.shape[1], len(beta)
    known_days = len(c.mobility)
    week = min(7, known_days)
    h = 1.0 / c.steps_per_day
    leaving = -np.expm1(c.exits * (-h / stretch))
    people = state[:M].sum(axis=0)
    per_person = np.where(people > 0, 1 / people, 0.0)
    outward = c.travel.sum(axis=1)
    inward = np.ascontiguousarray(c.travel.T)
    contacts = np.empty((ages, regions, ages))
    work = np.empty((8, cells))
    away, home, force = work[0], work[1], work[2]
    for day in range(len(out)):
        row = day if day < known_days else known_days - week + (day - known_days) % week
        for a in range(ages):
            for b in range(ages):
                for j in range(regions):
                    contacts[a, j, b] = (
                        c.contacts[0, a, b]
                        - c.closed[row, 0, j] * c.contacts[1, a, b]
                        - c.closed[row, 1, j] * c.contacts[2, a, b]
                    )
            for j in range(regions):
                i = a * regions + j
                away[i] = c.mobility[row, i] * outward[j]
                home[i] = max(0.0, 1 - away[i])
        out[day] = 0.0
        for _ in range(c.steps_per_day):
            _mix(c, row, state, people, contacts, inward, work)
            _attack(c, row, state, beta, h, force)
            _step(c, row, state, force, leaving, ihr, per_person, h, out[day])


@_inner
def _mix(
    c: Constants,
    row: int,
    state: Floats,
    people: Floats,
    contacts: Floats,
    inward: Floats,
    work: Floats,
) -> None:
    """Leave each cell's daily contacts with infectious people in `work[2]`."""
    away, home, met, infectious, mobile, present, prevalence, local = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6], work[7],
    )  # fmt: skip
    ages, regions, cells = contacts.shape[0], contacts.shape[1], len(people)
    for i in range(cells):
        weighted = state[ISR, i] + state[ISH, i]
        weighted += c.presymptomatic_weight[i] * state[IP, i]
        weighted += c.asymptomatic_weight[i] * state[IA, i]
        infectious[i] = c.mobility[row, i] * weighted
        prevalence[i] = home[i] * weighted
        mobile[i] = people[i] - state[HR, i] - state[HD, i]
    # Unsigned positions spare the test for a negative one, which would prevent vector loads.
    for a in range(ages):
        first = np.uint64(a * regions)
        for j in range(np.uint64(regions)):
            visitors = carriers = 0.0
            for k in range(np.uint64(regions)):
                visitors += inward[j, k] * mobile[first + k]
                carriers += inward[j, k] * infectious[first + k]
            present[first + j] = visitors
            prevalence[first + j] += carriers
    for i in range(cells):
        crowd = people[i] + c.mobility[row, i] * present[i] - away[i] * mobile[i]
        prevalence[i] = prevalence[i] / crowd if crowd > 0 else 0.0
    for a in range(ages):
        first = np.uint64(a * regions)
        for j in range(np.uint64(regions)):
            total = 0.0
            for b in range(ages):
                total += contacts[a, j, b] * prevalence[np.uint64(b * regions) + j]
            local[first + j] = total
        for k in range(np.uint64(regions)):
            total = 0.0
            for j in range(np.uint64(regions)):
                total += c.travel[k, j] * local[first + j]
            cell = first + k
            met[cell] = home[cell] * local[cell] + c.mobility[row, cell] * total


@_inner
def _attack(c: Constants, row: int, state: Floats, beta: Floats, h: float, met: Floats) -> None:
    """Turn contacts with infectious people into the share infected in one sub-step."""
    for i in range(len(met)):
        shield = 1 + state[M, i] * c.protection[0, 0, i] + state[MV, i] * c.protection[0, 1, i]
        x = met[i] * h * beta[i] * c.susceptibility[row, i] / shield
        if x < _SMALL:
            tail = 1 / 720 - x * (1 / 5040 - x * (1 / 40320 - x * (1 / 362880)))
            met[i] = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * tail)))))
        else:
            met[i] = -math.expm1(-x)


@_inner
def _step(
    c: Constants,
    row: int,
    state: Floats,
    attack: Floats,
    leaving: Floats,
    ihr: Floats,
    per_person: Floats,
    h: float,
    admissions: Floats,
) -> None:
    for i in range(len(attack)):
        natural, vaccine = state[M, i], state[MV, i]
        infected = state[S, i] * attack[i]
        incubated = state[E, i] * leaving[0, i]
        onset = state[IP, i] * leaving[1, i]
        cleared = state[IA, i] * leaving[2, i]
        recovered = state[ISR, i] * leaving[3, i]
        admitted = state[ISH, i] * leaving[4, i]
        discharged = state[HR, i] * leaving[5, i]
        died = state[HD, i] * leaving[6, i]
        waned = state[R, i] * leaving[7, i]
        silent = incubated * c.asymptomatic[i]
        severe = onset * ihr[i]
        severe /= 1 + natural * c.protection[1, 0, i] + vaccine * c.protection[1, 1, i]
        dying = admitted * c.fatal[i]
        dying /= 1 + natural * c.protection[2, 0, i] + vaccine * c.protection[2, 1, i]
        state[S, i] += waned - infected
        state[E, i] += infected - incubated
        state[IP, i] += incubated - silent - onset
        state[IA, i] += silent - cleared
        state[ISR, i] += onset - severe - recovered
        state[ISH, i] += severe - admitted
        state[HR, i] += admitted - dying - discharged
        state[HD, i] += dying - died
        state[R, i] += cleared + recovered + discharged - waned
        state[D, i] += died
        room = 1 - c.saturation[0, i] * natural - c.saturation[1, i] * vaccine
        state[M, i] += waned * per_person[i] * room - c.waning[0, i] * natural * h
        state[MV, i] += (c.vaccination[row, i] - c.waning[1, i] * vaccine) * h
        admissions[i] += admitted
