"""The emission families: one object in one file each. `base.Family` says what they answer."""

from pymc.distributions.censored import CensoredRV
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.base import Family
from pymc_hsmm.families.bernoulli import Bernoulli
from pymc_hsmm.families.beta import Beta
from pymc_hsmm.families.categorical import Categorical
from pymc_hsmm.families.gamma import Gamma
from pymc_hsmm.families.lognormal import LogNormal
from pymc_hsmm.families.mvnormal import CorrelatedNormal
from pymc_hsmm.families.negbinomial import NegativeBinomial
from pymc_hsmm.families.noise import SensorNoise
from pymc_hsmm.families.normal import Normal
from pymc_hsmm.families.poisson import Poisson
from pymc_hsmm.families.student import Student
from pymc_hsmm.families.vonmises import VonMises
from pymc_hsmm.families.weibull import Weibull
from pymc_hsmm.spec.options import NOISES

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "student": Student(),
    "ar1": SensorNoise(order=1),
    "mvnormal": CorrelatedNormal(),
    "lognormal": LogNormal(),
    "gamma": Gamma(),
    "weibull": Weibull(),
    "beta": Beta(),
    "poisson": Poisson(),
    "zero_inflated_poisson": Poisson(inflated=True),
    "negbinomial": NegativeBinomial(),
    "zero_inflated_negbinomial": NegativeBinomial(inflated=True),
    "bernoulli": Bernoulli(),
    "categorical": Categorical(),
    "vonmises": VonMises(),
}
FAMILIES |= {name: SensorNoise(*x) for name, x in NOISES.items() if name not in FAMILIES}


def family_of(dist: TensorVariable) -> Family:
    """Return the family of any model's distribution; for an unknown one, the general answers."""
    op = uncensored(dist).owner.op
    return next((x for x in FAMILIES.values() if isinstance(op, x.ops)), Family())


def uncensored(dist: TensorVariable) -> TensorVariable:
    """Look inside a `pm.Censored`."""
    return dist.owner.inputs[0] if isinstance(dist.owner.op, CensoredRV) else dist
