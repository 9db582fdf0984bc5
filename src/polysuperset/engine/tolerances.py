"""The thresholds that several modules share. One that a single module uses lives in that module."""

# ==================== The gate, the reader and the iterating routes ====================

# What the gate accepts. "Relative" is to the size of a row's terms at the point.

FEASIBLE = 1e-8  # the largest relative violation; the solvers reach a tenth of it
SHARE_OF_EFFECT = 1e-4  # nor may a violation exceed this share of what the uncertainty does to the row
ROUNDING = 1e-15  # the relative error of a few operations in floating point
ROUNDED_SUM = 1e-12  # and that of a long calculation
ABSOLUTE_FLOOR = 1e-9  # the most that a row may miss by when all of its terms vanish
SCALED_FLOOR = 1e-10  # the same, as a share of the row's typical size, for models in small units
AT_BOUND = 1e-6  # a variable this near its bound, relatively, is taken to be at it
WHOLE_NUMBER = 1e-9  # a limit this near an integer is that integer

CANCELLATION = 1e-7  # a slope this small against its terms may be the solver's error
EXACT_CANCELLATION = 1e-13  # and one this small is rounding
BOUND_SHARE = 0.1  # a bound is polished until it gives away no more than this share of `tol`
POLISH_RIDGE = 1e-13  # keeps Newton's system regular, well below any slope that matters
DEFAULT_GAP = 1e-6  # three orders above the solvers' accuracy
GAP_FLOOR = 0.01  # of the objective's typical term: below this, the gap is measured absolutely
SAME_OBJECTIVE = 1e-5  # a solver's objective and the gate's agree to this if the solver had the right problem
FLAT = 1e-8  # curvature this small, relative to the terms that make it up, counts as rounding

VERY_FAR = 1e19  # an objective that still falls at this size is taken to be unbounded, as in Ipopt
NO_LIMIT = 1e40  # a bound this large is no bound

# Reading

LARGEST_VARIANCE = 2000  # variables under a square root, up to which their quadratic form is factored
LARGE_SET = 32  # above this dimension, a row that uses a small part of a set sees only that part
SET_NOISE = 1e-9  # the accuracy of a set's inner point and of the directions that span it
BOX_PADDING = 1e-5  # a computed bounding box may be larger than its set by this share

# Typical sizes, fitted by least squares in logarithms

LARGEST_LOG_SIZE = 200  # products of two sizes stay finite
SMALLEST_RESCALE = 1e-3  # rescaling at a point shrinks no variable's size by more than this
DENSE_MATRIX = 200  # up to this order, dense linear algebra is quicker than sparse

# Nonlinear solvers, on scaled programs

NLP_LOOSEST = 1e-9  # the solver's tolerance, so that its points pass FEASIBLE
PRECISE_SHARE = 0.01  # a precise retry tightens the tolerance by this
MOVING_ITERATIONS = 300  # moving cuts that take longer have lost their way
DIVERGED = 1e15  # a solver that gets this far has found no optimum

# The iterating algorithms, on scaled problems

BOUND_PROGRESS = 1e-11  # a bound that rises by less has stalled
FIRST_WEIGHT = 0.1  # of a cut, at the start: inside its bound, and small against the row

RESTORED = 1e-9  # a violation this small counts as none
PLAIN_VIOLATION = 1e-7  # one this large is no rounding error, and worth a proof of infeasibility
INVOLVED = 1e-6  # of the largest multiplier: a row with less has no part in a conflict

NUDGE = 0.01  # how far a start is moved off a saddle or a singularity

# Time

GRACE = 0.7  # seconds past a deadline, in which a point that was found in time can still be checked
SHORTEST_TIME = 1e-3  # solvers refuse a time limit of zero
LONGEST_TIME = 1e6  # or of infinity

# ==================== The sets. Lengths are in normalized units, where a set's box is [-1, 1] ====================

# Rounding
SET_ROUNDING = 1e-14  # added to a support value or a cut's offset, so that rounding never cuts into the set
SET_CANCELLATION = 1e-12  # a sum this small beside its terms is zero; bounds from interval arithmetic grow by as much
SET_RANK = 1e-12  # a singular value this small beside the largest is zero

# Membership
SET_INSIDE = 1e-10  # a point this near a set is a point of it
SET_NEARLY_INSIDE = 1e-9  # what a solver at its finest leaves outside; such a point is not worth moving
SET_ANSWER_INSIDE = 1e-8  # an NLP's answer, or a point held in by a polytope's own rows, may be this far outside

# Support values
SET_SOLVER_GAP = 1e-8  # the same for a solver's answer; beyond it, the next solver or tolerance is tried
SET_FLAT_WIDTH = 1e-7  # a set no wider than this in some direction is flat there


# Bounding boxes
BOX_MARGIN = 1e-6  # a box found by a solver grows by this share, far more than the solver's error
SET_THICKENING = 1e-8  # a smooth set with no interior is loosened by this, since NLP solvers need g < 0
SET_EMPTY_BY = 1e-9  # an ellipsoid or a matrix that misses by more than this leaves the set empty

# Smooth stand-ins. Each describes a set that is slightly larger, so its tangents are safe.
ENTROPY_SHIFT = 1e-13  # added to both sides of p log(p / q), so that it is defined at zero


# ==================== The exact route, on scaled problems ====================

# Deriving the counterpart

LEAST_BUNDLE = 6  # parameters in a sum, and variables in its factor, from which their product is kept as two sums
SAME_SUM = 1e-13  # sums that differ by less, relatively, share their variables
LONG_SUM = 10  # terms, from which a sum may be worth defining by a shorter one

# Continuous counterparts

CONE_TIGHTEST = 1e-12  # interior-point solvers get no further
FIRST_MARGIN = 1.0  # rows are tightened by so many tolerances, which spares most problems a second solve

# Branch and bound

SEARCH_FEASIBLE = 1e-7  # the solver's feasibility tolerance, which is also that of integrality
SCIP_FINEST = 1e-9  # SCIP takes smaller numbers for zero
EXPONENTIAL_MISFIT = 1e3  # an exponential whose coefficient is this far from the rest of its row is scaled to fit it
SAMPLING_ROUNDS = 100  # of worst cases, for sets whose cones SCIP cannot take

# ==================== The restricted route ====================


# Multistart

FEW_PARAMETERS = 4  # up to here the start points show where the local maxima are, and boxes are cheap
SAME_BASIN = 0.05  # of the sets' half-widths: a start this near a higher local maximum is passed over

# Proofs

PROOF_TIME = 10.0  # seconds for the proofs at one point, when there is no time limit
INTERVAL_NOISE = 1e-14  # the relative error of an interval's ends
PROOF_FEASIBILITY = 1e-9  # SCIP's own 1e-6 cannot see the gate's allowance

# The rounds

SAMPLED_STEPS = 100  # of the plan, on one sampled problem
