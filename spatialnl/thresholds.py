"""The sizes at which the package changes method, each with its reason.

Code reads them as `thresholds.NAME` when it runs, so a test can lower one to take small
data down a path meant for large data. The limit for the summary's bootstrap is each
model's `bootstrap_rows`, since users set it.
"""

# Refusals

#: Links in W. Each copy takes 12 bytes a link, and a fit makes several.
MAX_LINKS = 200_000_000
#: Pairs of one unit's neighbours, summed over the units. A latent model links them all.
LATENT_PAIRS = 1e9
#: Rows times levels of a latent model's effects. A sweep makes several such arrays.
LATENT_DUMMY_ENTRIES = 3e7
#: Rows for MGWR, whose widest kernels take a time of their square.
MAX_MGWR_ROWS = 60_000
#: Rows for dense eigenvalues, which need several n by n arrays.
MAX_EIGEN_ROWS = 6000

# The choice of a back end for log det(I - rho W)

#: Up to here dense algebra is instant, and needs no compiler.
INSTANT_EIGEN_ROWS = 600
#: From this many links a unit, a W that splits is taken group by group...
GROUPED_LINKS = 50
#: ...if no group is larger than this, since each needs its dense eigenvalues.
GROUP_ROWS = 2000
#: If a factorisation takes no longer, even the longest exact job takes under a second.
INSTANT_FACTOR_SECONDS = 0.004
#: With this much more for each link or row, it takes a few times an approximate job...
FACTOR_SECONDS_A_LINK = 2e-7
#: ...up to this many rows. Beyond them the approximation needs ever fewer probes.
FULLY_PROBED_ROWS = 35_000

# Within the back ends

#: Up to here an extreme eigenvalue is quicker from all of them than by iteration.
DENSE_SPECTRUM_ROWS = 300
#: Above this, it is found to three digits and not seven, which would outlast the fit.
FINE_SPECTRUM_ROWS = 20_000
#: Up to this many multiply-adds, scalar factors are too quick to be worth compiling...
SCALAR_WORK = 5e7
#: ...and up to this bound on them, a trial of those is a quick way to count.
TRIAL_WORK = 4e9
#: From here the supernodal factors take SuperLU's place, however little the work.
COMPILED_FACTOR_ROWS = 10_000
#: Up to here a positive definite matrix is factorised dense, which needs no compiler.
DENSE_DEFINITE_ROWS = 600
#: From this many links, a solve for each block beats one factorisation of them all.
BLOCK_SOLVE_LINKS = 200_000
#: So it does from this many numbers on the right-hand side, for each block.
BLOCK_SOLVE_NUMBERS = 2000
#: A dense inverse takes n^3 steps. A sparse solve takes as long as this many, for each
#: number on its right-hand side.
INVERSE_STEPS_A_NUMBER = 400
#: A matrix is nearly full, so that dense algebra is quicker, from this share of its
#: entries...
FULL_SHARE = 0.15
#: ...and this many a row. With fewer, either way is instant.
FULL_LINKS = 50
#: From here a trace has rows enough to average over with half as many probes...
FEW_PROBES_ROWS = 40_000
#: ...and from here with a single probe.
ONE_PROBE_ROWS = 500_000

# Exact sums, or random probes

#: Up to here, traces and prediction variances use every unit vector.
EXACT_ROWS = 4000
#: Traces over the fixed effects are exact while their basis has this many numbers.
EXACT_TRACE_CELLS = 5_000_000
#: The same in a dynamic panel, where each number is solved for at every step.
EXACT_DYNAMIC_CELLS = 1_000_000
#: Levels beyond the largest factor's that are swept out by one dense solve.
DIRECT_SWEEP_LEVELS = 600
#: The same for whitened dummies. It is lower, as the solve is redone at each lambda.
DIRECT_WHITENED_LEVELS = 300
#: Beyond that their Gram matrix has sparse factors, if those take no longer for each of
#: its entries than an iteration would...
GRAM_SECONDS_AN_ENTRY = 2e-6
#: ...and if forming it takes no more products than this.
GRAM_PAIRS = 2e8

# Searches

#: Above this many units, the smoothest eigenvectors of W are found on so many patches.
SURFACE_CELLS = 1500
#: The paths of two links beyond which ``diagnose()`` does not try W's second order.
SECOND_ORDER_PATHS = 100_000_000
#: From here, the grid for the error parameter is coarse: the profile is then smooth.
COARSE_GRID_ROWS = 5000
#: From here a grid on two parameters starts from the rough log-determinant.
ROUGH_GRID_ROWS = 30_000
#: From here, a power series in theta is quicker than a solve for each moving average.
MOVING_AVERAGE_SERIES_ROWS = 1000
#: The same for a series in lambda, where that moves the fixed effects.
EFFECTS_SERIES_ROWS = 5000
#: Above this, NonlinearSAR's penalty is too light to hold f's tails, so its knots do.
STRAIGHT_TAIL_ROWS = 2000
#: Above this, Yatchew's smoother has fewer knots, since each one costs a column.
FULL_SMOOTHER_ROWS = 100_000
#: PSARANN's starts are compared on this many rows, which is enough to rank them...
NETWORK_SEARCH_ROWS = 20_000
#: ...and its candidate neurons, of which there are hundreds, on this many.
NETWORK_EXCHANGE_ROWS = 4000
#: Up to here GWR's criterion is cheap and often has several minima: a fine grid.
FINE_BANDWIDTH_ROWS = 600
#: Above this, a unit's impacts are as good as normal, and sorting their draws is slow.
POSTERIOR_IMPACT_ROWS = 30_000

# Memory and threads, which change no result

#: The pairs of places that Conley errors hold at once.
PAIRS_AT_ONCE = 3_000_000
#: Factors of up to this many numbers are found several at a time.
THREAD_FACTOR_VALUES = 30_000_000
#: From here a bucket sort beats NumPy's.
BUCKET_SORT_ROWS = 50_000
#: From here a task on a column outlasts the start of a thread.
THREAD_ROWS = 20_000
#: From here a matrix with few columns is slower on several BLAS threads than on one.
THIN_ROWS = 20_000

# Random streams. To move one of these changes what a seed gives.

#: From here the wild bootstrap draws its signs as bits, in smaller batches.
PACKED_SIGN_ROWS = 50_000
#: From here ``diagnose()`` stops a row's bootstrap once its p-value is above 5%.
SEQUENTIAL_TEST_ROWS = 20_000
#: From here the sampler's R factor has a positive diagonal.
POSITIVE_FACTOR_ROWS = 10_000
