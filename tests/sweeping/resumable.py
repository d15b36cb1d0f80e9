"""A sweep with every kind of state, for the tests that run it in a process of its own."""

import os
import signal

import jax
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jax_smoo as smoo
from tests.cases import START, X, Y, loss

ADAM = optax.adam(0.05)


def noisy(params, batch, k, key):
    return loss(params, batch, k) * jax.random.uniform(key, minval=0.5, maxval=1.5)


def sweep(objective=noisy, x=X, optimizer=ADAM, seed=7, projection=None, **options):
    problem = smoo.Problem(smoo.indexed(objective, 3), START, (x, Y), 8, needs_key=True)
    solver = smoo.block_smoo(optimizer, output="average", projection=projection)
    settings = {"key": jax.random.key(seed), "iterations": 6, "history": 4, **options}
    with jax.numpy_dtype_promotion("standard"):
        return smoo.sweep(problem, solver, smoo.simplex_grid(3, 3), **settings)


def killed_while_saving(folder):
    """Dies as Orbax is about to give its second finished save its name."""
    rename = os.rename

    def die(source, target, **options):
        if os.path.basename(target) == "4":
            os.kill(os.getpid(), signal.SIGKILL)
        rename(source, target, **options)

    os.rename = die
    sweep(checkpoint=folder, checkpoint_every=2)


def one_of_two(folder):
    front = sweep(devices=jax.devices(), checkpoint=f"{folder}/checkpoint", checkpoint_every=3)
    again = sweep(devices=jax.devices(), checkpoint=f"{folder}/checkpoint", checkpoint_every=3)
    assert (front.values == again.values).all()
    front.save(f"{folder}/{jax.process_index()}.npz")
    with pytest.raises(ValueError, match="process 1 does not see it"):
        sweep(devices=jax.devices(), checkpoint=f"{folder}/own-{jax.process_index()}")

    rows = NamedSharding(jax.make_mesh((2, 2), ("rows", "copies")), PartitionSpec("rows"))
    x = jax.make_array_from_callback(X.shape, rows, lambda index: X[index])
    assert np.allclose(sweep(x=x, devices=jax.devices()).values, front.values)
    scales = (sweep(scale="auto", check=False, devices=d).scale for d in (jax.devices(), None))
    assert np.allclose(*scales, rtol=1e-4)
    print(jax.device_count(), len(front))
