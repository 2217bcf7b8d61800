"""The one list of the terms. Each list is in the order in which they are taken out of the data."""

from hera_gencal.terms.beams.term import Beams
from hera_gencal.terms.coupling.model import Coupling
from hera_gencal.terms.crosstalk.model import Crosstalk
from hera_gencal.terms.reflections.model import Reflections
from hera_gencal.terms.scattering.model import Scattering
from hera_gencal.terms.term import Term

OF_THE_INSTRUMENT: tuple[type[Term], ...] = (Coupling, Scattering, Reflections, Beams)
OF_A_NIGHT: tuple[type[Term], ...] = (Crosstalk,)
