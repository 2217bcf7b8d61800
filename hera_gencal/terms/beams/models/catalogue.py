"""The beam models by name."""

from hera_gencal.errors import GencalError
from hera_gencal.geometry.cells import require_lattice
from hera_gencal.geometry.layout import Layout
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.modes import ModesModel
from hera_gencal.terms.beams.models.patterns import PatternModel
from hera_gencal.terms.beams.models.pixel import PixelModel
from hera_gencal.terms.beams.models.taylor import TaylorModel
from hera_gencal.terms.beams.models.template import TemplateModel

MODELS: dict[str, type[BeamModel]] = {
    model.name: model
    for model in (PixelModel, TaylorModel, ModesModel, PatternModel, TemplateModel)
}


def build_model(name: str, order: int | None, fiducial: Fiducial, layout: Layout) -> BeamModel:
    """The model for an array, at its default order if `order` is None."""
    kind = MODELS[name]
    if order is None:
        order = kind.default_order if layout.lattice or 0 not in kind.orders else 0
    if order not in kind.orders:
        first, last = kind.orders[0], kind.orders[-1]
        raise GencalError(f"the {name} model has orders {first} to {last}, not {order}")
    model = kind(order, fiducial, layout.lattice)
    if model.needs_lattice:
        require_lattice(layout)
    return model
