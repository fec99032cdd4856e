"""The gradient method that the options of `minimize` ask for."""

from jax import Array

from jaxcaa._arrays import trees
from jaxcaa._arrays.sketch import MANY_UNKNOWNS
from jaxcaa._arrays.trees import PyTree
from jaxcaa._history.predicting import WithHistory
from jaxcaa._limits.confined import confined
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Stepper
from jaxcaa._minimize.descent import Descent
from jaxcaa._minimize.gradient_step import GradientStep
from jaxcaa._minimize.quasi_newton import QuasiNewton
from jaxcaa._minimize.shrinking_step import ShrinkingStep
from jaxcaa._solve import recording
from jaxcaa._solve.options import Options


def stepper_for(problem: GradientStep, x0: PyTree, options: Options) -> Stepper:
    stepper: Stepper
    if options.method is None:
        stepper = QuasiNewton(problem, memory=20 if trees.size(x0) < MANY_UNKNOWNS else 10)
    else:
        inner = options.method._stepper(x0, options.workload._replace(may_sketch=False))
        stepper = ShrinkingStep(problem, confined(inner, problem.limits))
    if options.history is not None:
        stepper = _WithInverseHessian(stepper, options.history, mixer=None)
    return recording.recorded(stepper, options.trace_length)


class _WithInverseHessian(WithHistory):
    """It learns from gradients, which unlike residuals do not change with the step size."""

    def image_and_residual(self, evaluation: Evaluation) -> tuple[PyTree, PyTree]:
        return evaluation.x, trees.scale(evaluation.residual, 1 / evaluation.aux.step_size)

    def step_size(self, aux: Descent) -> Array:
        return aux.step_size
