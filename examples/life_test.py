"""Plan Meeker and Escobar's accelerated life test of an adhesive bond.

300 units are held at temperatures from 50 to 120 °C for up to 183 days. The aim is the time by
which a tenth of the bonds fail at 50 °C.

    python examples/life_test.py
"""

import jax
import numpy as np

import jaxalloc as ja

CELSIUS = np.arange(50, 121)
ROWS = np.column_stack([np.ones(len(CELSIUS)), 11605 / (CELSIUS + 273.15)])  # Arrhenius
BETA, SIGMA, DAYS, UNITS = (-16.719185, 0.726), 1 / 1.667, 183, 300


def main():
    candidates = ja.models.weibull(ROWS, BETA, SIGMA, censor_time=DAYS)
    aim = ja.models.quantile_contrast(ROWS[0], 0.1, "weibull")
    plan = ja.exact(candidates, UNITS, aim).check()
    for index in np.flatnonzero(plan.counts):
        print(f"{plan.counts[index]:4d} units at {CELSIUS[index]} degrees Celsius")
    equal = ja.evaluate(candidates, np.ones(len(CELSIUS)), aim).value / UNITS
    print(f"standard error of the log quantile: {plan.value**0.5:.3f}")
    print(f"efficiency at least {plan.efficiency_bound:.5f}")
    print(f"equal allocation would need {equal / plan.value:.2f} times as many units")
    return plan, equal / plan.value


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
