"""Chemical kinetics, most of it stiff."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.domain import Domain
from .._problem.terms import MassActionTerm
from ._model import Model, from_reactions

_HAIRER_WANNER = "Hairer and Wanner, Solving Ordinary Differential Equations II, IV.10"


def enzyme() -> Model:
    """An enzyme turning a substrate into a product, with illustrative rates.

    ```text
    E + S <-> C, kf, kr
    C -> E + P, kcat
    ```

    The domain caps `E + C` and `S + C + P`, which are conserved.
    """
    return from_reactions(
        "E + S <-> C, kf, kr \n C -> E + P, kcat",
        y0=dict(E=1.0, S=10.0),
        args=dict(kf=1.0, kr=0.5, kcat=0.3),
        t1=60.0,
        invariants=[dict.fromkeys("EC", 1.0), dict.fromkeys("SCP", 1.0)],
        source="Michaelis and Menten (1913)",
    )


def _robertson(t: Any, y: Array, args: Mapping[str, Any]) -> Array:
    A, B, C = y
    slow, fast, back = args["k1"] * A, args["k2"] * B * B, args["k3"] * B * C
    return jnp.stack([back - slow, slow - back - fast, fast])


def robertson() -> Model:
    """Robertson's stiff reactions, to `t = 1e11`. `A + B + C` is conserved and capped.

    ```text
    A' = -k1 A + k3 B C        B' = k1 A - k3 B C - k2 B²        C' = k2 B²
    ```
    """
    return Model(
        term=MassActionTerm(_robertson, Domain([(np.ones(3), None)])),
        y0=jnp.array([1.0, 0, 0]),
        args=dict(k1=0.04, k2=3e7, k3=1e4),
        t1=1e11,
        species=("A", "B", "C"),
        invariants=(np.ones(3),),
        source=f"Robertson (1966), as in {_HAIRER_WANNER}",
    )


def _hires(t: Any, y: Array, args: Mapping[str, Any]) -> Array:
    y1, y2, y3, y4, y5, y6, y7, y8 = y
    binding, release = args["binding"] * y6 * y8, args["release"] * y7
    return jnp.stack(
        [
            -1.71 * y1 + 0.43 * y2 + 8.32 * y3 + args["supply"],
            1.71 * y1 - 8.75 * y2,
            -10.03 * y3 + 0.43 * y4 + 0.035 * y5,
            8.32 * y2 + 1.71 * y3 - 1.12 * y4,
            -1.745 * y5 + 0.43 * y6 + 0.43 * y7,
            -binding + 0.69 * y4 + 1.71 * y5 - 0.43 * y6 + 0.69 * y7,
            binding - release,
            release - binding,
        ]
    )


def hires() -> Model:
    """A plant's response to strong light. `y7 + y8` is conserved and capped.

    ```text
    y1' = -1.71 y1 + 0.43 y2 + 8.32 y3 + 0.0007
    y2' = 1.71 y1 - 8.75 y2
    y3' = -10.03 y3 + 0.43 y4 + 0.035 y5
    y4' = 8.32 y2 + 1.71 y3 - 1.12 y4
    y5' = -1.745 y5 + 0.43 y6 + 0.43 y7
    y6' = -280 y6 y8 + 0.69 y4 + 1.71 y5 - 0.43 y6 + 0.69 y7
    y7' = 280 y6 y8 - 1.81 y7 = -y8'
    ```
    """
    enzyme_total = np.array([0.0, 0, 0, 0, 0, 0, 1, 1])
    return Model(
        term=MassActionTerm(_hires, Domain([(enzyme_total, None)])),
        y0=jnp.array([1.0, 0, 0, 0, 0, 0, 0, 0.0057]),
        args=dict(binding=280.0, release=1.81, supply=0.0007),
        t1=321.8122,
        species=tuple(f"y{i}" for i in range(1, 9)),
        invariants=(enzyme_total,),
        source=f"Schäfer (1975), as in {_HAIRER_WANNER}",
    )


def _orego(t: Any, y: Array, args: Mapping[str, Any]) -> Array:
    y1, y2, y3 = y
    s, w, q = args["s"], args["w"], args["q"]
    return jnp.stack(
        [s * (y2 + y1 * (1 - q * y1 - y2)), (y3 - (1 + y1) * y2) / s, w * (y1 - y3)]
    )


def orego() -> Model:
    """The Oregonator, a stiff oscillator. It conserves nothing; its domain is `y >= 0`.

    ```text
    y1' = s (y2 + y1 (1 - q y1 - y2))     y2' = (y3 - (1 + y1) y2) / s
    y3' = w (y1 - y3)
    ```
    """
    return Model(
        term=MassActionTerm(_orego),
        y0=jnp.array([1.0, 2, 3]),
        args=dict(s=77.27, w=0.161, q=8.375e-6),
        t1=360.0,
        species=("y1", "y2", "y3"),
        invariants=(),
        source=f"Field and Noyes (1974), as in {_HAIRER_WANNER}",
    )


POLLUTION = """
    NO2 -> NO + O3P, 0.35
    NO + O3 -> NO2, 26.6
    HO2 + NO -> NO2 + OH, 1.23e4
    HCHO -> 2 HO2 + CO, 8.6e-4
    HCHO -> CO, 8.2e-4
    HCHO + OH -> HO2 + CO, 1.5e4
    ALD -> MEO2 + HO2 + CO, 1.3e-4
    ALD + OH -> C2O3, 2.4e4
    C2O3 + NO -> NO2 + MEO2 + CO2, 1.65e4
    C2O3 + NO2 <-> PAN, 9e3, 0.022
    MEO2 + NO -> CH3O + NO2, 1.2e4
    CH3O -> HCHO + HO2, 1.88
    NO2 + OH -> HNO3, 1.63e4
    O3P <-> O3, 4.8e6, 0.0175
    O3 -> O1D, 3.5e-4
    O1D -> 2 OH, 1e8
    O1D -> O3P, 4.44e11
    SO2 + OH -> SO4 + HO2, 1.24e3
    NO3 -> NO, 2.1
    NO3 -> NO2 + O3P, 5.78
    NO2 + O3 -> NO3, 0.0474
    NO3 + NO2 <-> N2O5, 1.78e3, 3.12
"""


def pollution() -> Model:
    """Air pollution: 20 species, 14 absent at first, and rates from 1e-4 to 4e11.

    The equations are 25 mass-action reactions. Nitrogen, carbon and sulphur are
    conserved, and the domain caps them.
    """
    nitrogen = dict.fromkeys(["NO", "NO2", "NO3", "HNO3", "PAN"], 1.0) | {"N2O5": 2.0}
    carbon = dict.fromkeys(["HCHO", "CO", "CO2", "MEO2", "CH3O"], 1.0)
    carbon |= dict.fromkeys(["ALD", "C2O3", "PAN"], 2.0)
    return from_reactions(
        POLLUTION,
        y0=dict(NO=0.2, O3=0.04, HCHO=0.1, CO=0.3, ALD=0.01, SO2=0.007),
        args={},
        t1=60.0,
        invariants=[nitrogen, carbon, dict(SO2=1.0, SO4=1.0)],
        source="Verwer (1994); problem POLLU of the Test Set for IVP Solvers",
    )
