"""Large designs with many constraints or with whole numbers, in their natural units."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo
from experiments.pareto.designs import Array, Formula, Outcome


@dataclasses.dataclass(frozen=True, eq=False)
class Large:
    """Its formula takes one vector, and gives its constraints as lists of vectors."""

    formula: Formula
    init: np.ndarray
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    integer: np.ndarray | None = None
    # The same problem without kinks, if it has any, for the reference.
    smooth: "Large | None" = None

    def parts(self, xp: ModuleType, x: Array) -> list[Array]:
        objectives, *others = self.formula(xp, x)
        joined = (xp.concatenate([x[:0], *(part.ravel() for part in each)]) for each in others)
        return [xp.concatenate([value.ravel() for value in objectives]), *joined]

    def problem(self) -> smoo.Problem:
        def part(which: int) -> Callable[[jax.Array, None], jax.Array] | None:
            is_there = len(self.parts(np, self.init)[which])
            return (lambda x, _: self.parts(jnp, x)[which]) if is_there else None

        return smoo.Problem(
            part(0), self.init, bounds=(self.low, self.high), constraints=part(1),
            equalities=part(2), integer=self.integer,
        )  # fmt: skip


# Those that `pareto` was developed on, and those that were first run when it was finished.
DEVELOPED: dict[str, Callable[[], Large]] = {}
HELD_OUT: dict[str, Callable[[], Large]] = {}


def among(problems: dict[str, Callable[[], Large]]) -> Callable[[Callable], Callable]:
    return lambda make: problems.setdefault(make.__name__, make)


def total(terms: Array) -> Array:
    return terms.ravel().sum(keepdims=True)


def defects(states: Array, rates: Array, step: Array | float) -> Array:
    """Of the trapezoidal rule, for states with time along their last axis."""
    return states[..., 1:] - states[..., :-1] - (rates[..., 1:] + rates[..., :-1]) * step / 2


def integral(values: Array, step: Array | float) -> Array:
    return total(values[..., 1:] + values[..., :-1]) * step / 2


def columns(*rows: tuple[float, float, float], count: int) -> np.ndarray:
    """The start and the two bounds, from those of each kind of variable."""
    return np.repeat(np.array(rows, float), count, axis=0).T


@among(DEVELOPED)
def collocation(nodes: int = 61) -> Large:
    """Van der Pol's oscillator is brought to rest in 10 s: its error against the effort."""

    def formula(xp: ModuleType, x: Array) -> Outcome:
        speed, place, force = variables = x.reshape(3, nodes)
        rates, step = xp.stack([speed - speed * place**2 - place + force, speed]), 10 / (nodes - 1)
        ends = [speed[:1], place[:1] - 1, speed[-1:], place[-1:]]
        costs = [integral(speed**2 + place**2, step), integral(force**2, step)]
        return Outcome(costs, [], [defects(variables[:2], rates, step), *ends])

    init, low, high = columns((0, -0.4, 3), (0, -3, 3), (0, -1, 1), count=nodes)
    init[nodes : 2 * nodes] = np.linspace(1, 0, nodes)
    return Large(formula, init, low, high)


DEVELOPED["collocation_601"] = functools.partial(collocation, 601)


@among(DEVELOPED)
def transport() -> Large:
    """Tonnes from 15 plants to 20 markets: dollars against kg of CO2. It is linear."""
    rng = np.random.default_rng(0)
    rates = rng.uniform(30, 180, (2, 15, 20))
    supply, demand = rng.uniform(400, 900, 15), rng.uniform(100, 600, 20)

    def formula(xp: ModuleType, x: Array) -> Outcome:
        plan = x.reshape(15, 20)
        costs = [total(plan * rate) for rate in rates]
        return Outcome(costs, [plan.sum(axis=1) - supply], [plan.sum(axis=0) - demand])

    return Large(formula, np.zeros(300), 0.0)


@among(DEVELOPED)
def dispatch(objectives: int = 2) -> Large:
    """Six generators over a day, in MW, with ramps and line losses: dollars against emissions."""
    rng, most = np.random.default_rng(1), np.array([500.0, 200, 300, 150, 200, 120])
    demand = 900 + 250 * np.sin(np.arange(24) * np.pi / 12)
    linear = rng.uniform(5, 15, (3, 6)) * [[1], [0.05], [1e-3]]
    square = linear * rng.uniform(0.3, 2, (3, 6)) / most

    def formula(xp: ModuleType, x: Array) -> Outcome:
        power = x.reshape(24, 6)
        costs = [total(power * a + power**2 * b) for a, b in zip(linear, square, strict=True)]
        ramps = power[1:] - power[:-1]
        balance = (power - 6e-5 * power**2).sum(axis=1) - demand
        return Outcome(costs[:objectives], [ramps - most / 8, -ramps - most / 8], [balance])

    return Large(formula, *(np.tile(most, 24) * share for share in (0.5, 0.1, 1)))


DEVELOPED["dispatch_three"] = functools.partial(dispatch, 3)


@among(DEVELOPED)
def swing_up(nodes: int = 31) -> Large:
    """A pole on a cart is swung up: the time that it takes against the effort."""

    def formula(xp: ModuleType, x: Array) -> Outcome:
        time, (_, angle, speed, turning, force) = x[:1], (variables := x[1:].reshape(5, nodes))
        sin, cos, step = xp.sin(angle), xp.cos(angle), time / (nodes - 1)
        push = (force + 0.3 * sin * (0.5 * turning**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        rates = xp.stack([speed, turning, push, -(push * cos + 9.81 * sin) / 0.5])
        ends = [variables[:4, 0], variables[:4, -1] - np.array([1, np.pi, 0, 0])]
        costs = [time, integral(force**2, step)]
        return Outcome(costs, [], [defects(variables[:4], rates, step), *ends])

    free = (0, -np.inf, np.inf)
    init, low, high = columns((0, -2, 2), free, free, free, (0, -20, 20), count=nodes)
    init[: 2 * nodes] = np.outer([1, np.pi], np.linspace(0, 1, nodes)).ravel()
    return Large(formula, np.append(1.5, init), np.append(0.5, low), np.append(2, high))


@among(DEVELOPED)
def traffic() -> Large:
    """Vehicles an hour through a grid of roads: delay against noise. One balance is redundant."""
    rng, nodes = np.random.default_rng(2), np.arange(36).reshape(6, 6)
    roads = np.hstack([[n[:-1].ravel(), n[1:].ravel()] for n in (nodes, nodes.T)])
    incidence = (np.eye(36)[roads[0]] - np.eye(36)[roads[1]]).T
    minutes, capacity, homes = rng.uniform([[1], [500], [0]], [[5], [2000], [300]], (3, 60))
    trips = 3000 * (np.eye(36)[0] - np.eye(36)[-1])

    def formula(xp: ModuleType, x: Array) -> Outcome:
        delay = total(minutes * x * (1 + 0.15 * (x / capacity) ** 4))
        return Outcome([delay, total(homes * x)], [], [incidence @ x - trips])

    return Large(formula, np.zeros(60), 0.0)


@among(DEVELOPED)
def production() -> Large:
    """Eighty products from fifty resources: profit against waste. It has only inequalities."""
    rng = np.random.default_rng(3)
    needs = rng.uniform(1, 9, (50, 80)) * (rng.random((50, 80)) < 0.3)
    stock, (price, waste) = rng.uniform(2e3, 9e3, 50), rng.uniform(1, 40, (2, 80))

    def formula(xp: ModuleType, x: Array) -> Outcome:
        profit = total(price * x * (1 - x / 4000))
        return Outcome([-profit, total(waste * x)], [needs @ x - stock])

    return Large(formula, np.zeros(80), 0.0, 1000.0)


@among(DEVELOPED)
def docking(nodes: int = 41, is_smooth: bool = False) -> Large:
    """A craft closes 1 km in 10 minutes: its fuel, which has a kink, against its distance."""

    def formula(xp: ModuleType, x: Array) -> Outcome:
        place, speed, thrust, *more = variables = x.reshape(-1, nodes)
        size, step = more[0] if is_smooth else xp.abs(thrust), 600 / (nodes - 1)
        motion = defects(variables[:2], xp.stack([speed, thrust]), step)
        ends = [place[:1] - 1000, speed[:1], place[-1:], speed[-1:]]
        limits = [thrust - size, -thrust - size] if is_smooth else []
        return Outcome([integral(size, step), integral(place**2, step)], limits, [motion, *ends])

    free = (0, -np.inf, np.inf)
    kinds = [free, free, (0, -0.05, 0.05), *[(0, 0, 0.05)] * is_smooth]
    smooth = None if is_smooth else docking(nodes, True)
    return Large(formula, *columns(*kinds, count=nodes), smooth=smooth)


@among(DEVELOPED)
def blending() -> Large:
    """Kilograms of 14 feeds that make four nutrients exactly: cost against departure from habit."""
    rng = np.random.default_rng(4)
    content, price, habit = rng.uniform(0, 400, (4, 14)), rng.uniform(0.1, 2, 14), rng.random(14)

    def formula(xp: ModuleType, x: Array) -> Outcome:
        costs = [total(price * x), total((x - habit) ** 2)]
        return Outcome(costs, [], [content @ (x - 0.4)])

    return Large(formula, np.ones(14), 0.0, 5.0)


@among(DEVELOPED)
def depots() -> Large:
    """Which of 10 depots to open for 20 towns: their rent against the distance driven."""
    rng = np.random.default_rng(5)
    km = np.linalg.norm(rng.uniform(0, 500, (10, 1, 2)) - rng.uniform(0, 500, (20, 2)), axis=2)
    rent = rng.integers(50, 200, 10) * 1e3

    def formula(xp: ModuleType, x: Array) -> Outcome:
        is_open, served = x[:10], x[10:].reshape(10, 20)
        costs = [total(rent * is_open), total(km * served)]
        return Outcome(costs, [served - is_open[:, None]], [served.sum(axis=0) - 1])

    return Large(formula, np.zeros(210), 0.0, 1.0, np.arange(210) < 10)


@among(DEVELOPED)
def few_shares() -> Large:
    """A portfolio of at most three out of twelve shares: its variance against its return."""
    rng = np.random.default_rng(6)
    exposure, own, mean = rng.normal(0.1, 0.1, (2, 12)), *rng.uniform(0.02, 0.3, (2, 12))

    def formula(xp: ModuleType, x: Array) -> Outcome:
        is_held, shares = x.reshape(2, 12)
        risk = total((exposure @ shares) ** 2) + total((own * shares) ** 2)
        limits = [shares - is_held, total(is_held) - 3]
        return Outcome([risk, -total(mean * shares)], limits, [total(shares) - 1])

    return Large(formula, np.zeros(24), 0.0, 1.0, np.arange(24) < 12)


@among(DEVELOPED)
def gears() -> Large:
    """Four gears of 12 to 40 teeth: the error of their ratio against the teeth in all."""

    def formula(xp: ModuleType, x: Array) -> Outcome:
        ratio = x[:1] * x[1:2] / (x[2:3] * x[3:])
        return Outcome([(ratio - 6.931) ** 2, total(x)])

    return Large(formula, np.full(4, 30.0), 12.0, 40.0, np.ones(4, bool))


@among(HELD_OUT)
def rocket(nodes: int = 51) -> Large:
    """A sounding rocket with drag, in SI units: the height after a minute against its fuel."""

    def formula(xp: ModuleType, x: Array) -> Outcome:
        height, speed, mass, thrust = variables = x.reshape(4, nodes)
        drag = 0.02 * speed**2 * xp.exp(-height / 8000)
        rates = xp.stack([speed, (thrust - drag) / mass - 9.81, -thrust / 2200])
        start = variables[:3, 0] - np.array([0, 0, 300])
        motion = defects(variables[:3], rates, 60 / (nodes - 1))
        return Outcome([-height[-1:], 300 - mass[-1:]], [], [motion, start])

    kinds = (1000, 0, np.inf), (100, 0, np.inf), (250, 100, 300), (5000, 0, 15000)
    return Large(formula, *columns(*kinds, count=nodes))


@among(HELD_OUT)
def reactor(nodes: int = 61) -> Large:
    """A batch in which A turns to B and B to waste, steered in kelvin: yield against heating."""

    def formula(xp: ModuleType, x: Array) -> Outcome:
        a, b, kelvin = variables = x.reshape(3, nodes)
        made, lost = 4000 * xp.exp(-2500 / kelvin) * a**2, 6.2e5 * xp.exp(-5000 / kelvin) * b
        balances = defects(variables[:2], xp.stack([-made, made - lost]), 1 / (nodes - 1))
        costs = [-b[-1:], integral((kelvin - 298) ** 2, 1 / (nodes - 1))]
        return Outcome(costs, [], [balances, a[:1] - 1, b[:1]])

    return Large(formula, *columns((0.5, 0, 1), (0.5, 0, 1), (340, 298, 398), count=nodes))


@among(HELD_OUT)
def battery() -> Large:
    """A battery over two days, in kW and kWh: the bill, its wear, and the peak from the grid."""
    hours = np.arange(48)
    price, load = 0.2 + 0.1 * np.sin(hours * np.pi / 12), 40 + 25 * np.sin(hours * np.pi / 12 - 1)

    def formula(xp: ModuleType, x: Array) -> Outcome:
        peak, (stored, charge, discharge) = x[:1], x[1:].reshape(3, 48)
        bought = load + charge - discharge
        balance = xp.roll(stored, -1) - stored - 0.95 * charge + discharge / 0.95
        costs = [total(price * bought), total(charge**2 + discharge**2), peak]
        return Outcome(costs, [bought - peak, -bought], [balance])

    start, low, high = columns((100, 0, 200), (0, 0, 50), (0, 0, 50), count=48)
    return Large(formula, np.append(100, start), np.append(0, low), np.append(np.inf, high))


@among(HELD_OUT)
def heating() -> Large:
    """A radiating plate of 20 by 20 heated cells: its error in kelvin against the watts."""
    wanted = 400 + 150 * (np.hypot(*np.mgrid[-9:11, -9:11]) < 6)

    def formula(xp: ModuleType, x: Array) -> Outcome:
        kelvin, watts = x.reshape(2, 20, 20)
        around = sum(xp.roll(kelvin, by, axis) for by in (1, -1) for axis in (0, 1))
        balance = 0.05 * (around - 4 * kelvin) - 1e-10 * (kelvin**4 - 293.0**4) + watts
        return Outcome([total((kelvin - wanted) ** 2) / 400, total(watts)], [], [balance])

    return Large(formula, *columns((293, 0, np.inf), (0, 0, 20), count=400))


@among(HELD_OUT)
def cantilever() -> Large:
    """Widths and heights of 40 steel segments, in metres: mass against sag, within the stress."""
    arm = 5 - 0.125 * np.arange(40)

    def formula(xp: ModuleType, x: Array) -> Outcome:
        width, height = x.reshape(2, 40)
        sag = total(5e4 * arm**2 * 0.125 * 12 / (2e11 * width * height**3))
        limits = [6 * 5e4 * arm / (width * height**2) - 1.4e8, height - 20 * width]
        return Outcome([total(7850 * 0.125 * width * height), sag], limits)

    return Large(formula, *columns((0.05, 0.01, 0.1), (0.3, 0.05, 1), count=40))


@among(HELD_OUT)
def assignment() -> Large:
    """Ten people to ten jobs: hours against dollars."""
    rates = np.random.default_rng(7).integers(1, 50, (2, 10, 10)).astype(float)

    def formula(xp: ModuleType, x: Array) -> Outcome:
        chosen = x.reshape(10, 10)
        costs = [total(chosen * rate) for rate in rates]
        return Outcome(costs, [], [chosen.sum(axis=0) - 1, chosen.sum(axis=1) - 1])

    return Large(formula, np.zeros(100), 0.0, 1.0, np.ones(100, bool))


@among(HELD_OUT)
def commitment() -> Large:
    """Which of eight generators to run, and how hard, for 700 MW: dollars against tonnes."""
    rng = np.random.default_rng(8)
    most = rng.uniform(100, 300, 8)
    fixed, linear, square = rng.uniform(0.3, 1, (3, 2, 8)) * [[[600]], [[20]], [[0.03]]]

    def formula(xp: ModuleType, x: Array) -> Outcome:
        is_on, power = x.reshape(2, 8)
        costs = [total(fixed[k] * is_on + linear[k] * power + square[k] * power**2) for k in (0, 1)]
        limits = [power - most * is_on, 0.3 * most * is_on - power]
        return Outcome([costs[0], costs[1] / 50], limits, [total(power) - 700])

    return Large(formula, np.zeros(16), 0.0, np.append(np.ones(8), most), np.arange(16) < 8)


@among(HELD_OUT)
def spares() -> Large:
    """One to six units in parallel at each of six stages: the chance of failure against cost."""
    failing, price, kg = np.random.default_rng(9).uniform(
        [[0.1], [2], [1]], [[0.4], [9], [6]], (3, 6)
    )

    def formula(xp: ModuleType, x: Array) -> Outcome:
        works = total(xp.log(1 - xp.exp(np.log(failing) * x)))
        return Outcome([1 - xp.exp(works), total(price * x)], [total(kg * x) - 4 * kg.sum()])

    return Large(formula, np.ones(6), 1.0, 6.0, np.ones(6, bool))
