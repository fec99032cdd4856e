import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot as plt

import jaxcaa
from jaxcaa import plot


def test_trace_and_compare_draw_what_happened():
    fn = lambda x: 0.996 * (x - jnp.clip(x, -1, 1))
    sol = jaxcaa.fixed_point(fn, 200.0, method=jaxcaa.Restarted(1, 1e4), trace=True, max_evals=30)
    outcomes = np.asarray(sol.trace.outcome)
    top, bottom = plot.trace(sol)
    drawn = {line.get_label(): line.get_xdata() for line in top.lines}
    rejected = np.flatnonzero(outcomes == jaxcaa.Outcome.REJECTED_RESIDUAL) + 1
    assert len(rejected)
    np.testing.assert_array_equal(drawn["rejected: residual"], rejected)
    assert set(bottom.lines[0].get_ydata()) == {1e4}
    (line,) = plot.compare({"one": sol}).lines
    assert (line.get_label(), line.get_ydata()[-1]) == ("one", sol.residual_norm)
    plt.close("all")

    with pytest.raises(ValueError, match="is a batch"):
        plot.trace(jax.tree.map(lambda leaf: leaf[None], sol))
    with pytest.raises(ValueError, match="trace=True"):
        plot.compare({"bare": jaxcaa.fixed_point(jnp.cos, 1.0)})
