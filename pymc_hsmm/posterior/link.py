"""How a fit carries its model along, so that no function has to be told."""

import contextlib
import hashlib
import pickle
import secrets
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, group, group_names, set_group
from pymc_hsmm.distributions.chain import is_chain
from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.watch import DataWatch
from pymc_hsmm.models import record
from pymc_hsmm.models.description import Description
from pymc_hsmm.posterior.provenance import UPDATE, recorded
from pymc_hsmm.spec.design import Design
from pymc_hsmm.symbolic.expressions import peek

KEY = "hsmm_model"  # the attribute of the posterior, and the variable of `constant_data`


class Link(int):
    """The model as it was fitted. It follows copies, slices and pickles of the posterior.

    To a file format it is a number, since attributes can hold nothing else. So the record of a
    ready-made model is also put among the constant data, which a file keeps.
    """

    live: pm.Model | None = None
    watch: DataWatch
    names: set[str]
    snapshot: bytes | None
    designs: list[Design] | None = None
    reading: ChainModel | None = None
    verdicts: dict[bytes, dict[Any, Any]]  # those that take a while, by a digest of the draws

    @classmethod
    def to(cls, model: pm.Model, reading: ChainModel | None = None) -> "Link":
        link = cls(secrets.randbits(31))
        link.live, link.reading, link.verdicts = model, reading, {}
        link.watch = DataWatch(model)
        link.names = set(model.named_vars)
        link.designs = list(designs_in(model.basic_RVs).values())
        try:
            link.snapshot = cloudpickle.dumps(model)
        except (pickle.PicklingError, TypeError, AttributeError, RecursionError):
            link.snapshot = None
        return link

    def __deepcopy__(self, memo: dict[int, Any]) -> "Link":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.snapshot is None:
            return int, (int(self),)
        return Link, (int(self),), {"snapshot": self.snapshot}

    @cached_property
    def _restored(self) -> pm.Model:
        if self.snapshot is None:
            raise TypeError("The model has changed since this fit was made. Pass `model=`.")
        return cloudpickle.loads(self.snapshot)

    def holds(self, model: pm.Model) -> bool:
        """Tell whether this is the very model that was fitted, with nothing changed."""
        names = model.named_vars.keys()
        return model is self.live and names == self.names and not self.watch.changed()

    def model(self) -> pm.Model:
        """Return the user's own model while it is as it was, and else a copy from that time."""
        if self.live is None:
            return self._restored
        if self.watch.changed():
            warn(
                "The model's data have been replaced since this fit. The fitted data are used; "
                "pass `model=` for the present ones."
            )
            return self._restored
        added = [self.live[name] for name in self.live.named_vars.keys() - self.names]
        return self.live if set(added) <= set(self.live.deterministics) else self._restored


def description_of(model: pm.Model) -> Description | None:
    """Return what a model from `build_model`, or any copy of it, was built from."""
    chains = [rv for rv in model.basic_RVs if is_chain(rv)]
    return chains[0].owner.op.description if len(chains) == 1 else None


def attach(idata: Draws, model: pm.Model, reading: ChainModel | None = None) -> None:
    """Put a model into its fit."""
    idata["posterior"].attrs[KEY] = Link.to(model, reading)
    if (description := description_of(model)) is None:
        return
    families = {str(x.name): x.label for x in description.responses}
    idata["posterior"].attrs["emission"] = ", ".join(f"{k}: {x}" for k, x in families.items())
    with contextlib.suppress(ValueError):  # labels that JSON cannot hold
        packed = np.frombuffer(record.pack(description, reading or ChainModel(model)), "uint8")
        constants = _constants(idata).drop_dims(f"{KEY}_byte", errors="ignore")
        set_group(idata, "constant_data", constants.assign({KEY: (f"{KEY}_byte", packed.copy())}))


def _constants(idata: Draws) -> xr.Dataset:
    return group(idata, "constant_data") if "constant_data" in group_names(idata) else xr.Dataset()


def _packed(idata: Draws) -> bytes | None:
    constants = _constants(idata)
    return constants[KEY].values.astype("uint8").tobytes() if KEY in constants else None


def model_for(idata: Draws) -> pm.Model:
    """Return the model that a fit carries, or else the one in context."""
    link = group(idata).attrs.get(KEY)
    context = pm.Model.get_context(error_if_none=False)
    if isinstance(link, Link):
        return context if context is not None and context is link.live else link.model()
    if context is not None:
        return context
    if (packed := _packed(idata)) is None:
        raise TypeError("Pass `model=`, or call this inside `with model:`.")
    idata["posterior"].attrs[KEY] = link = Link.to(record.unpack(packed))
    return link.model()


def data_digest(model: pm.Model) -> str:
    """Tell a model from one with other variables or other data, as after `pm.do`."""
    names = sorted(x.name for x in (*model.basic_RVs, *model.potentials))
    arrays = peek([*(model.rvs_to_values[rv] for rv in model.observed_RVs), *model.data_vars])
    content = b"".join([" ".join(names).encode(), *sorted(x.tobytes() for x in arrays)])
    return hashlib.sha256(content).hexdigest()[:12]


def as_updated(idata: Draws, model: pm.Model) -> pm.Model:
    """Return the longer model that a fit carries, if this is one that it was updated from."""
    earlier, link = recorded(idata, UPDATE).get("earlier"), group(idata).attrs.get(KEY)
    if not earlier or getattr(link, "live", None) is model or data_digest(model) not in earlier:
        return model
    if not isinstance(link, Link):
        if (packed := _packed(idata)) is None:
            raise ValueError(
                "This fit was updated with rows that the model lacks, and a file does not keep a "
                "hand-written model. Keep an updated fit with pickle, which does."
            )
        idata["posterior"].attrs[KEY] = link = Link.to(record.unpack(packed))
    return link.model()


def link_to(idata: Draws, model: pm.Model) -> Link | None:
    """Return the fit's link, if what has been worked out for it also holds for this model."""
    link = group(idata).attrs.get(KEY)
    return link if isinstance(link, Link) and link.holds(model) else None


def fitted_designs(idata: Draws) -> list[Design]:
    """Return the designs of the model that was fitted, if the fit tells."""
    link = group(idata).attrs.get(KEY)
    if not isinstance(link, Link):
        return []
    if link.designs is None:
        link.designs = list(designs_in(link.model().basic_RVs).values())
    return link.designs


def fitted_description(idata: Draws) -> Description | None:
    """Return the description of the model that was fitted, if the fit tells."""
    link = group(idata).attrs.get(KEY)
    if isinstance(link, Link):
        return description_of(link.live or link.model())
    packed = _packed(idata)
    return None if packed is None else description_of(record.unpack(packed, verified=False))
