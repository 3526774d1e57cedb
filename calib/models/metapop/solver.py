"""The compiled difference equations, which docs/studies/flu.md states.

People are susceptible (S), exposed (E), presymptomatic (IP), asymptomatic (IA), symptomatic and
bound to recover (ISR) or for hospital (ISH), in hospital and bound to recover (HR) or to die (HD),
recovered (R) or dead (D). M and MV are the population's immunity from infection and from vaccine.

A *cell* is one age group of one region, numbered age × regions + region. Regions are the inner axis
because travel, the only cost that grows with their square, then runs over adjacent numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel_with

STATES = ("S", "E", "IP", "IA", "ISR", "ISH", "HR", "HD", "R", "D", "M", "MV")
S, E, IP, IA, ISR, ISH, HR, HD, R, D, M, MV = range(len(STATES))
EXITS = ("sigma", "sigma_P", "gamma_A", "gamma_S", "zeta", "gamma_H", "pi", "eta")
"""The keys of the rates of leaving each state from E to R, in the order of `STATES`."""

# Sums may be fused and reordered, but NaN still marks a failure.
_kernel = kernel_with(fastmath={"contract", "reassoc"})
# Helpers do without reference counts, which would be updated for every array in every sub-step.
_inner = kernel_with(fastmath={"contract", "reassoc"}, _nrt=False)
# Below this, nine terms of the series for 1 − exp(−x) are exact to the last digit.
_SMALL = 0.05


class SolverInputs(NamedTuple):
    """The inputs that are not parameters. Arrays are by cell unless they say otherwise."""

    steps_per_day: int
    exits: Floats
    """The rates of `EXITS`. Axes: rate, cell."""
    asymptomatic: Floats
    """The share of infections that have no symptoms."""
    fatal: Floats
    """The share of admissions that end in death, without immunity."""
    presymptomatic_weight: Floats
    """The infectiousness of IP, relative to a symptomatic case."""
    asymptomatic_weight: Floats
    """The infectiousness of IA, relative to a symptomatic case."""
    protection: Floats
    """Each efficacy k as k / (1 − k). Axes: infection, admission or death; M or MV; cell."""
    saturation: Floats
    """How much existing immunity limits its own growth. Axes: M or MV, cell."""
    waning: Floats
    """The rate at which immunity wanes. Axes: M or MV, cell."""
    travel: Floats
    """The share that travels. Axes: home, destination. The diagonal is zero."""
    contacts: Floats
    """Contacts per day. Axes: all, school or work; own age; contact's age."""
    closed: Floats
    """The share of schools or workplaces that is closed. Axes: day, school or work, region."""
    susceptibility: Floats
    """Relative susceptibility, with the effect of humidity. Axes: day, cell."""
    mobility: Floats
    """The factor on travel. Axes: day, cell."""
    vaccination: Floats
    """The share newly protected by vaccine. Axes: day, cell."""


@_kernel
def solve(
    constants: SolverInputs, state: Floats, beta: Floats, ihr: Floats, stretch: float, out: Floats
) -> None:
    """Advance `state` (axes: state, cell), and fill `out` (axes: day, cell) with admissions.

    After the last day of the daily inputs, their last week repeats.
    """
    c = constants
    regions, ages, cells = len(c.travel), c.contacts.shape[1], len(beta)
    known_days = len(c.mobility)
    week = min(7, known_days)
    h = 1.0 / c.steps_per_day
    # The share that leaves each state in one sub-step of h days.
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
            _infectious_contacts(c, row, state, people, contacts, inward, work)
            _attack_rates(c, row, state, beta, h, force)
            _advance_states(c, row, state, force, leaving, ihr, per_person, h, out[day])


@_inner
def _infectious_contacts(
    c: SolverInputs,
    row: int,
    state: Floats,
    people: Floats,
    contacts: Floats,
    inward: Floats,
    work: Floats,
) -> None:
    """Fill `work[2]` with each cell's daily contacts with infectious people, at home and away."""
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
    # First comes the prevalence among all who are in each region, visitors included. Unsigned
    # positions spare the test for a negative one, which would prevent vector loads.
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
    # Then come the infectious contacts made in each region, averaged over where a cell's people go.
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
def _attack_rates(
    c: SolverInputs, row: int, state: Floats, beta: Floats, h: float, met: Floats
) -> None:
    """Turn contacts with infectious people, in place, into the share infected in one sub-step."""
    for i in range(len(met)):
        protection = 1 + state[M, i] * c.protection[0, 0, i] + state[MV, i] * c.protection[0, 1, i]
        x = met[i] * h * beta[i] * c.susceptibility[row, i] / protection
        if x < _SMALL:
            tail = 1 / 720 - x * (1 / 5040 - x * (1 / 40320 - x * (1 / 362880)))
            met[i] = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * tail)))))
        else:
            met[i] = -math.expm1(-x)


@_inner
def _advance_states(
    c: SolverInputs,
    row: int,
    state: Floats,
    attack: Floats,
    leaving: Floats,
    ihr: Floats,
    per_person: Floats,
    h: float,
    admissions: Floats,
) -> None:
    """Move people between states for one sub-step, and add its admissions to `admissions`."""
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
        asymptomatic = incubated * c.asymptomatic[i]
        severe = onset * ihr[i]
        severe /= 1 + natural * c.protection[1, 0, i] + vaccine * c.protection[1, 1, i]
        dying = admitted * c.fatal[i]
        dying /= 1 + natural * c.protection[2, 0, i] + vaccine * c.protection[2, 1, i]
        state[S, i] += waned - infected
        state[E, i] += infected - incubated
        state[IP, i] += incubated - asymptomatic - onset
        state[IA, i] += asymptomatic - cleared
        state[ISR, i] += onset - severe - recovered
        state[ISH, i] += severe - admitted
        state[HR, i] += admitted - dying - discharged
        state[HD, i] += dying - died
        state[R, i] += cleared + recovered + discharged - waned
        state[D, i] += died
        unsaturated = 1 - c.saturation[0, i] * natural - c.saturation[1, i] * vaccine
        state[M, i] += waned * per_person[i] * unsaturated - c.waning[0, i] * natural * h
        state[MV, i] += (c.vaccination[row, i] - c.waning[1, i] * vaccine) * h
        admissions[i] += admitted
