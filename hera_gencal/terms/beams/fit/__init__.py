"""The joint fit of the beams, and its priors. Start at `beam_fit`."""
