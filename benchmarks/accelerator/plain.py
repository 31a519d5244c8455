"""What a user would write in JAX and optax, for one series: no guards, gaps, ties or statuses."""

import jax
import jax.numpy as jnp
import optax

MOST_STEPS = 100


def gev_cost(point, x):
    loc, log_scale, shape = point
    z = 1 + shape * (x - loc) * jnp.exp(-log_scale)
    logs = jnp.log(jnp.maximum(z, 1e-6))
    terms = log_scale + (1 + 1 / shape) * logs + jnp.exp(-logs / shape)
    return jnp.where(jnp.all(z > 0), jnp.mean(terms), jnp.inf)


def gpd_cost(point, x):
    log_scale, shape = point
    z = 1 + shape * x * jnp.exp(-log_scale)
    terms = log_scale + (1 + 1 / shape) * jnp.log(jnp.maximum(z, 1e-6))
    return jnp.where(jnp.all(z > 0), jnp.mean(terms), jnp.inf)


def minimum(cost, start):
    """By L-BFGS, to a gradient that leaves a hundredth of a standard error or less."""
    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(cost)

    def step(carry):
        point, state = carry
        value, gradient = evaluate(point, state=state)
        move, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=cost
        )
        return optax.apply_updates(point, move), state

    def running(carry):
        steps, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (steps == 0) | ((steps < MOST_STEPS) & (jnp.linalg.norm(gradient) > 1e-4))

    return jax.lax.while_loop(running, step, (start, optimizer.init(start)))[0]


def _fit(cost, start, x):
    point = minimum(lambda point: cost(point, x), start)
    return point, jnp.linalg.inv(x.size * jax.hessian(cost)(point, x))


def fit_gev(x):
    scale = 0.78 * x.std()
    return _fit(gev_cost, jnp.array([x.mean() - 0.577 * scale, jnp.log(scale), 0.05], x.dtype), x)


def gev_shape(x):
    point, cov = fit_gev(x)
    return point[-1], jnp.sqrt(cov[-1, -1])


def gpd_shape(x):
    point, cov = _fit(gpd_cost, jnp.array([jnp.log(x.mean()), 0.05]), x)
    return point[-1], jnp.sqrt(cov[-1, -1])


def _level(point):
    loc, log_scale, shape = point
    return loc + jnp.exp(log_scale) * jnp.expm1(-shape * jnp.log(-jnp.log(0.99))) / shape


def hundred_year_level(x):
    point, cov = fit_gev(x)
    slope = jax.grad(_level)(point)
    return _level(point), jnp.sqrt(slope @ cov @ slope)


def profile(x):
    """The lower and upper bounds of the 100-year level, between refits at twelve levels."""
    point, cov = fit_gev(x)
    level, slope = _level(point), jax.grad(_level)(point)
    # In errors from the estimate: six around each bound.
    offsets = jnp.concatenate([jnp.linspace(-2, -0.75, 6), jnp.linspace(2, 6, 6)])
    levels = level + jnp.sqrt(slope @ cov @ slope) * offsets

    def root_of_deviance(held):
        def cost(rest):
            loc, shape = rest
            scale = (held - loc) / _level(jnp.array([0, 0, shape]))
            return gev_cost(jnp.array([loc, jnp.log(scale), shape]), x)

        rise = cost(minimum(cost, point[::2].at[1].max(0.05))) - gev_cost(point, x)
        return jnp.sign(held - level) * jnp.sqrt(2 * x.size * jnp.maximum(rise, 0))

    return tuple(jnp.interp(jnp.array([-1.96, 1.96]), jax.vmap(root_of_deviance)(levels), levels))


def ranks(x):
    return (jnp.zeros_like(x).at[jnp.argsort(x)].set(jnp.arange(1.0, x.size + 1)),)


def hill(x):
    logs, k = jnp.log(jnp.sort(x)[::-1]), jnp.arange(1, x.size)
    value = jnp.cumsum(logs[:-1]) / k - logs[1:]
    return value, value / jnp.sqrt(k)


def eta(pairs):
    """From k = 5 on, with the weights that `jaxevt.eta` has by default."""
    joint = jnp.sort(jnp.maximum(*(ranks(-column)[0] for column in pairs.T)))
    j = jnp.arange(1.0, len(pairs))
    scaled = j * jnp.diff(jnp.log(joint))
    value = 4 / j * jnp.cumsum(scaled) - 6 / j**2 * jnp.cumsum(j * scaled)
    return value[4:], (2 * abs(value) / jnp.sqrt(j))[4:]


def tail_counts(x, k, s):
    ordered = jnp.sort(x)
    over = x.size - jnp.searchsorted(ordered, ordered[-k - 1, None] * s, side="right")
    return over / k[:, None], jnp.sqrt(over) / k[:, None]


def spectra(table, k, s):
    levels = jnp.sort(table, axis=0)[-k - 1, None] * s[:, None]
    over = (table > levels[:, :, None]).astype(jnp.float32)
    return (
        jnp.linalg.eigvalsh((over.mT @ over).astype(float) / k[:, None, None, None])[..., ::-1],
    )
