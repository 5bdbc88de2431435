"""What the Adams method keeps from step to step."""

from spatialnpz._solver.layout import STENCIL
from spatialnpz._solver.runtime.pointers import Floats, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

MAX_ORDER = STENCIL - 1


class Adams(Struct):
    job_function: int  # the address of the function that runs a pass
    order: int  # how many past points the predictor uses
    last_order: int
    max_order: int
    measured_order: int  # which difference `sum_difference` sums
    ramping: int  # the step is still growing, as after a restart, and is reconsidered every time
    held_steps: int  # steps since the step size and order were last reconsidered
    highest_error: float  # the largest error of those steps
    depth: int  # how many differences are valid
    terms: int  # room for differences or weights
    differences: Floats  # Shampine and Gordon's φ: (vector, channel, term, lane); one cell: (term, channel)
    pitch: int  # well mixed: the channels, padded to whole quads
    gaps: Floats  # their ψ: the time from the present back to each earlier point
    trial_gaps: Floats
    ratios: Floats  # their β, which rescales each difference to the trial step
    shift_pending: int  # the differences do not yet include the last accepted point
    shift_ratios: Floats  # the `ratios` of that step
    polynomials: Rows  # the coefficients of the Newton polynomials B_j of `weights.py`
    output_polynomials: Rows  # the same for dense output
    own_weights: int  # 1 on modes, where each vector has its own weights; 0 where all share the first's
    weights: Floats  # (vector, operator, term, lane)
    spans: Rows  # a copy of W_0, (operator, entry), since the corrector reads only it and W_order
    correctors: Rows  # a copy of W_order
    new_weights: int  # the trial step must recompute the weights
    cached_gaps: Floats  # the gaps and the step for which the basis and the weights were made
    cached_step: float
    cached_order: int
    has_weights: int  # 0 while steps are uneven: `weights` then holds only the moments, which can be reused
    new_moments: int
    error_constant: float  # for the cached basis
    power_integrals: Floats
    scratch: Rows
    defect: float  # the norm of the rates less their extrapolation in a step tested for stiffness; else 0
    stiff_steps: int  # a running count of the steps that stability limited
    fastest: float  # a recent estimate of the Jacobian's spectral radius


adams_at = viewer(Adams)
