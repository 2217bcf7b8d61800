"""Small comparisons that the tests share."""

from functools import cache

from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.report import compare
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, DishErrors, simulate_dishes
from hera_gencal.simulate.gains import GainErrors
from hera_gencal.simulate.observation import channels, night_times

LAYOUT = hexagon(3)


@cache
def simulation(n_freqs=8, layout=LAYOUT):
    errors, gains = DishErrors(0.3, 0.02, 0.01), GainErrors(amplitude=0.2)
    axes = night_times(4), channels(n_freqs)
    return simulate_dishes(layout, *axes, errors=errors, gains=gains, n_sources=200)


def uvdata(n_freqs=8):
    return to_uvdata(simulation(n_freqs))


def true_cal():
    return to_uvcal(simulation())


@cache
def modelled():
    data = to_uvdata(simulation(4, hexagon(4)))
    return compare(data, model="taylor", order=1, ex_ants=[36], max_rerun=0, threads=1)


@cache
def wide(coupling=0.0):
    axes = night_times(2), channels(32, spacing=1e6)
    layout = hexagon(4) if coupling else LAYOUT
    return simulate_dishes(layout, *axes, errors=PERFECT_DISHES, n_sources=100, coupling=coupling)


@cache
def coupled():
    return compare(to_uvdata(wide(0.01)), model="redcal", coupling="on", max_rerun=0, threads=1)
