"""One step of `Adaptive`: judge the last evaluation, store it, and propose the next point.

With residuals `r_i = F(x_i) - x_i` over a window of recent points, the *mix* is

    x = sum_i c_i (x_i + d r_i),   where c minimises |sum_i c_i r_i|
                                   subject to sum_i c_i = 1 and |c|_1 <= C.

The damping `d` is 1 unless the map overshoots. This is Anderson's method with the
constraint of Barré, Taylor and d'Aspremont (arXiv:2010.15482). Plain steps `x = F(x)` come
between the mixes. Each safeguard has a file, and `judge` and `propose` call them in order.
"""

import numpy as np
from jax import Array

from jaxcaa._arrays import control, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive import acceptance, window
from jaxcaa._methods.adaptive.acceptance import Average, Envelope
from jaxcaa._methods.adaptive.configuration import Configuration
from jaxcaa._methods.adaptive.damping import Next
from jaxcaa._methods.adaptive.judging import Position, judge
from jaxcaa._methods.adaptive.pacing import Pacing
from jaxcaa._methods.adaptive.proposing import propose
from jaxcaa._methods.adaptive.recovery import Setbacks, Turns
from jaxcaa._methods.adaptive.state import Inputs, Proposal, State
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Prediction, Region
from jaxcaa._methods.stepper import Report, Stepper


class AdaptiveStepper(Stepper):
    def __init__(self, config: Configuration) -> None:
        self.config = config
        self.period = config.period
        self.sketch_size = config.sketch_size

    def start(self, x0: PyTree) -> State:
        config = self.config
        zero = trees.zero(x0)
        return State(
            window=window.empty_window(x0, config.memory, config.sketch_size),
            gram=window.empty_gram(x0, config.memory),
            proposal=Proposal.plain(
                overshoots=np.False_,
                damping=zero + 1,
                window_damping=config.damping.for_new_window(zero + 1),
            ),
            base_norm=zero + np.inf,
            rejections=np.int32(0),
            C=config.within_range(zero + acceptance.SMALLEST_C),
            envelope=Envelope.starting_at(zero),
            average=Average(value=zero + np.inf, slack=zero),
            setbacks=Setbacks(),
            turns=Turns(),
            pacing=Pacing(misses=np.int32(0), resumes_below=zero + np.inf),
            escapes=np.int32(0),
        )

    def step(
        self,
        state: State,
        count: Array,
        evaluation: Evaluation,
        prediction: Prediction | None = None,
        region: Region | None = None,
    ) -> tuple[PyTree, State, Report]:
        inputs = Inputs(count, evaluation, prediction, region)
        judgement = judge(self.config, state, inputs)
        judged = judgement.state

        # The scalars go into the branch as arguments, which a GPU gets in one vector.
        def mix(position: Position, plain: Proposal) -> Next:
            return propose(self.config, judged._replace(proposal=plain), inputs, position)

        def plain_step(position: Position, plain: Proposal) -> Next:
            x = stacks.read(judged.window.images, position.base_slot)
            return Next(x, judged.gram, proposal=plain)

        x, gram, proposal = control.when(
            judgement.needs_weights, mix, plain_step, judgement.position, judged.proposal
        )
        if xp.possibly(judgement.crosses_a_jump):
            x = control.replace_if(judgement.crosses_a_jump, evaluation.fx, x)
            proposal = xp.select(judgement.crosses_a_jump, judged.proposal.as_crossing(), proposal)
        return x, judged._replace(gram=gram, proposal=proposal), judgement.report

    def is_guarded(self, state: State) -> Flag:
        return state.setbacks.may_be_our_fault(state.proposal.is_mix)

    def forget(self, state: State, condition: Flag, norm: Array) -> State:
        return state._replace(
            gram=state.gram._replace(steps=xp.where(condition, window.EMPTY, state.gram.steps)),
            base_norm=xp.where(condition, norm, state.base_norm),
            envelope=xp.select(condition, Envelope.starting_at(norm), state.envelope),
            # A mix that was blind to a small leaf may have caused them.
            setbacks=xp.select(condition, Setbacks(), state.setbacks),
        )

    def restart(self, state: State, condition: Flag, x: PyTree) -> State:
        return xp.select(condition, self.start(x)._replace(window=state.window), state)
