"""One judge for every method's answer. It sees only the Composite, a point and multipliers.

For any x, and any v in the conjugates' domains, the optimum is at least

    L(x, v) + e . (x* - x),    L = constant + sum of v_j . r_j - f_j*(v_j),    e = sum of A_j' v_j.

Nobody knows x*, so L is a bound only once v is *balanced*: in every column, e is within the
rounding of the sum that formed it. `duals` and `projection` make it so, `primal` measures x,
`judging` puts the two together, and `rays` checks that there is no optimum at all.
"""

from tvopt.certificate.judging import gaps_of_sums, judge, judge_search, judge_sums
from tvopt.certificate.trial import Effort, Judgement
from tvopt.certificate.verdict import Verdict

__all__ = ["Effort", "Judgement", "Verdict", "gaps_of_sums", "judge", "judge_search", "judge_sums"]
