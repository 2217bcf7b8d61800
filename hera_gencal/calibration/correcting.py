"""Whether the beams also correct the visibilities, or only the gains."""

from hera_gencal.instrument.instrument import Instrument


def corrects_visibilities(instrument: Instrument, asked: str) -> bool:
    """What `--correct_beams` means for this instrument. `auto` trusts any fitted beams."""
    return instrument.has_model and asked != "off"
