"""The method "consensus_admm": the blocks of "consensus", brought to agree by ADMM alone.

On windows that is Algorithm 1 of Brantley, Guinness and Chi (2020), and on sub-cubes Algorithm 1
of Khodadadi and McDonald (2019).
"""

from functools import partial

from tvopt.splitting import consensus

plan = partial(consensus.plan, name="consensus_admm")
