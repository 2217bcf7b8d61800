"""What `apply` can be asked for."""

from typing import Literal, TypeAlias

Form: TypeAlias = Literal["groups", "baselines", "uncalibrated"]  # what the output holds

# The settings of `run` that mean something to `apply`. The others steer a solve.
APPLY_SETTINGS = (
    *("cal", "beams", "coupling", "crosstalk", "reflections", "correct_beams", "sky_model"),
    *("ex_ants", "metrics_files", "a_priori_ex_ants_yaml", "bl_error_tol", "solar_horizon"),
    *("pols", "flag_nchan_low", "flag_nchan_high", "upsample", "downsample"),
    *("outdir", "clobber", "resume"),
    *("threads", "max_memory", "nInt_to_load", "workers", "scheduler", "verbose"),
)


def form_of(all_baselines: bool, uncalibrated: bool) -> Form:
    """Data with their gains left in cannot be averaged, so `uncalibrated` keeps every baseline."""
    return "uncalibrated" if uncalibrated else "baselines" if all_baselines else "groups"
