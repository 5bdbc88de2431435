"""What the Adams method keeps from step to step."""

from spatialnpz._solver.layout import STENCIL
from spatialnpz._solver.runtime.pointers import Floats, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

MAX_ORDER = STENCIL - 1


class Adams(Struct):
    job_function: int
    order: int  # the points of the past that the predictor uses
    last_order: int
    max_order: int
    measured_order: int
    ramping: int
    held_steps: int
    highest_error: float  # of those steps
    depth: int  # valid differences
    terms: int  # room for differences or weights
    differences: Floats  # vector x channel x term x lane; well mixed, term x channel
    pitch: int  # well mixed: the channels, padded to whole quads
    gaps: Floats  # from the present time back to each earlier point
    trial_gaps: Floats
    ratios: Floats
    unshifted: int  # the differences still end at the point before the present
    shift_ratios: Floats
    polynomials: Rows
    sample_polynomials: Rows
    own_weights: int  # 1 if each vector has its own; 0 where all decay alike and share the first's
    weights: Floats  # vector x operator x term x lane
    spans: Rows  # copies of the first and the last weight, which are read without the others
    correctors: Rows
    new_weights: int
    weighted_gaps: Floats  # the gaps and the step for which the basis and the weights were made
    weighted_step: float
    weighted_order: int
    has_weights: int  # else the steps are uneven, and `weights` keeps only the moments, which outlast a step
    new_moments: int
    error_constant: float  # of that basis
    power_integrals: Floats
    scratch: Rows
    surplus: float  # of the rates over their extrapolation, in a step that is probed for stiffness; else 0
    stiff_steps: int
    fastest: float  # the rate at which the rates answer a change of the state, as probed lately


adams_at = viewer(Adams)
