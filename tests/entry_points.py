"""Each public way into the solvers, as a function of one array."""

import jax
import jax.numpy as jnp
import optax

import jaxcaa


def contraction(x, rates):
    return rates * jnp.tanh(x) + 0.1


def energy(x, rates):
    return jnp.sum((1.1 - rates) * x**2 / 2 - x)


def solve(rates, method=jaxcaa.Adaptive()):
    return jaxcaa.fixed_point(contraction, jnp.zeros_like(rates), (rates,), method=method).value


def train(rates, **options):
    opt, x = jaxcaa.accelerate(optax.sgd(0.5, momentum=0.5), **options), jnp.zeros_like(rates)

    def step(carry, _):
        x, state = carry
        value, grads = jax.value_and_grad(energy)(x, rates)
        updates, state = opt.update(grads, state, x, value=value, value_fn=energy, rates=rates)
        return (x + updates, state), None

    return jax.lax.scan(step, (x, opt.init(x)), length=150)[0][0]


def with_history(rates):
    def step(carry, share):
        sol = jaxcaa.fixed_point(contraction, carry[0], (share * rates,), history=carry[1])
        return (sol.value, sol.history), None

    x0 = jnp.zeros_like(rates)
    shares = jnp.array([0.99, 1], rates.dtype)
    return jax.lax.scan(step, (x0, jaxcaa.empty_history(x0, 4)), shares)[0][0]


def with_carry_and_residual(rates):
    fn = lambda x, last: (contraction(x, rates), (x, last[1] + 1))
    residual = lambda x, fx, carry: (1 + rates) * (fx - carry[0])
    x0 = jnp.zeros_like(rates)
    return jaxcaa.fixed_point(fn, x0, carry=(x0, 0), residual=residual).value


SOLVERS = {
    "fixed_point": solve,
    "gradient": jax.grad(lambda rates: solve(rates).sum()),
    "restarted": lambda rates: solve(rates, jaxcaa.Restarted(3, 50.0)),
    "minimize": lambda rates: jaxcaa.minimize(energy, jnp.zeros_like(rates), (rates,)).value,
    "accelerate": train,
}
