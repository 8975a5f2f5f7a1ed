"""Every tuned constant of the search for the highest maximum.

None of them comes from theory. They trade time against missed maxima, and two benchmarks measure that trade:

    python -m benchmarks.peaks       the fits that an independent dense search beats, on tests with ten failures
    python -m benchmarks.families    the time of a fit

Run both after changing one. docs/limits.md holds the counts that these values give.
"""

from __future__ import annotations

from typing import NamedTuple


class Tuning(NamedTuple):
    """Heights are log-likelihoods. Distances are in the search's coordinates, where 1 is mostly a factor of e."""

    # Which samples are searched further (triggers.py)

    # With more failures than this a second maximum is out of reach, and a thorough search is no longer cheap.
    most_failures_for_thorough: int = 500
    # Its time grows with about the fourth power of the number of coordinates, and beyond this would be minutes.
    most_coordinates_for_thorough: int = 32
    # Variances of a logarithm. In simulations, no maximum narrower than these had a higher one beside it. The second
    # holds where one parameter can stand in for another.
    wide_variance: float = 1.0
    wide_variance_if_confounded: float = 0.15
    # The limit of a vanishing acceleration matters if it is this close in height, and this far away. A maximum that
    # lies at that limit can itself be the lower of two, if it has this variance.
    limit_close_within: float = 2.5
    limit_apart_from: float = 1.6
    wide_variance_at_limit: float = 0.75
    # With more failures than this at use conditions, a shape's profile mattered to under one fit in a million.
    few_failures_at_use: int = 1

    # One point of a profile (walk.py)

    # It is known well enough to this height, or after this many evaluations.
    point_tolerance: float = 0.02
    most_evaluations_at_point: float = 10.0
    # The stride to the next point is this many standard errors, by the profile's curvature here.
    stride_in_standard_errors: float = 1.5
    shortest_stride: float = 0.1
    usual_stride: float = 1.0
    # While the tangent predicts each point at the first evaluation, the stride may grow by this factor, up to a limit.
    stride_growth: float = 1.5
    longest_stride: float = 2.5
    # No other coordinate is predicted to move further in a stride than its own size and this much.
    longest_side_step: float = 3.0
    # The tangent is found with the pivots raised so that none of its entries exceeds this.
    steepest_tangent: float = 1e4

    # Where a walk ends (walk.py)

    longest_walk: float = 14.0
    most_points: int = 40
    # It ends when it is falling and this far below the incumbent. The second depth holds in a thorough search.
    deepest_valley: float = 5.0
    deepest_valley_if_thorough: float = 25.0
    # That depth also holds on the way to the limit of a vanishing acceleration, if the limit is within the first
    # number of the incumbent's height, until the walk has passed it by the second.
    limit_worth_reaching_within: float = 1.0
    limit_passed_by: float = 0.5
    # It has levelled off when it is this far out, with a slope and a curvature below the second number.
    level_from: float = 3.0
    level_slope: float = 1e-2
    # It has run out of float64 when it covers less than this share of its stride.
    least_share_of_stride: float = 0.5
    # A rising profile fades when, after so many points, its slope is below a share of the last one and below a bound,
    # and following that slope for a distance would still leave it a margin below the incumbent.
    fading_after_points: int = 3
    fading_share: float = 0.6
    fading_slope: float = 0.2
    fading_distance: float = 4.0
    fading_margin: float = 0.3
    # In a family with limits, a point with a conditional variance above this may be stuck in one of them.
    stuck_variance: float = 2.0

    # When a free search starts from a profile (walk.py, multistart.py)

    # The profile rises where its slope exceeds this.
    rising_slope: float = 1e-4
    # A maximum of the profile is searched if it is within this height of the incumbent.
    worth_searching_within: float = 2.0
    # So is the last point of a walk, if following its slope for this distance would beat the incumbent by this margin.
    extrapolation_distance: float = 3.0
    extrapolation_margin: float = 1e-4
    # The trust radius that such a search starts with, so that it stays on its own hill.
    restart_radius: float = 0.5
    # A search from this close under the height of a known limit is taken to lead there again.
    just_under_limit: float = 0.1
    # Where only the family's form settles the acceleration, a search below the incumbent is given up at this Newton
    # decrement. In a family with limits that would lose the maxima which lie a little above a ridge.
    level_decrement: float = 1e-3

    # What a free search has found (multistart.py)

    # Two searches have ended at the same height if they differ by less than this.
    same_height: float = 1e-8
    # A higher ridge overturns a maximum if it lies this far away along a parameter of stress.
    stress_ran_away: float = 3.0
    # A search that stalls this far from the start has run out of float64 on a ridge. The second distance holds if no
    # failure came at the lower stress, since nothing then holds the acceleration back.
    far_from_start: float = 10.0
    far_from_start_if_unopposed: float = 2.0
    # So has one whose multiplier has come within this factor of the largest that is allowed.
    multiplier_margin: float = 1e10
    # On a ridge the steps stay longer than this. On a plateau they do not.
    step_on_ridge: float = 1e-3
    # A limit is reported as higher than the maximum if it is so by this height, plus this share of the log-likelihood.
    higher_by: float = 1e-6
    higher_by_share: float = 1e-10


TUNING = Tuning()
