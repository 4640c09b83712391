"""How near the independence sampler runs to its limit, the bare likelihood, and where the rest goes.

All parts use every core on the education case, and take turns so that a busy machine slows them alike.
"""

import time

import numpy as np
from common import education, options, report

import ordqr_jax as oq
from ordqr_jax._engine.compiled.batch import map_lanes, plan, replicate
from ordqr_jax._engine.compiled.independence import Independence
from ordqr_jax._engine.compiled.run import run
from ordqr_jax._engine.compiled.stepper import Stepper
from ordqr_jax._engine.pilot import run_pilot
from ordqr_jax._engine.result import Timings
from ordqr_jax._engine.score import to_positions

LONGER = 10


def likelihood(model, problem, positions, common):
    return model.log_likelihoods(problem, positions)


def main():
    arguments = options(__doc__)
    table, formula = education(arguments)
    posterior = oq.fit(
        formula, table, prior=oq.Prior(beta_cov=1.0, delta_cov=0.25), progress=False
    )._posterior
    batch, sampler, method = posterior.batch, posterior.sampler, Independence()
    items = replicate((batch.problem, batch.streams))
    stepper = Stepper(batch, items, method, sampler, 0, Timings())
    proposal = stepper.tune()[2]

    # As many points as a default run scores.
    count = sampler.chains * (method.draws + method.warmup)
    draws = np.resize(posterior.run.draws, (1, count, len(batch.model.names)))
    blocks = to_positions(batch, draws, np.arange(1)).reshape(count // method.block, method.block, -1)
    shape = plan(len(blocks), 1e-9 * method.block * batch.n_rows, 256 * batch.n_rows, 1e9)
    index = np.zeros(len(blocks), int)
    longer = sampler.model_copy(update={"draws": LONGER * (method.draws + method.warmup) - method.warmup})
    parts = {
        "bare": lambda: map_lanes(likelihood, (batch.model,), items[0], index, blocks, shape=shape),
        "mode": stepper.tune,
        "pilot": lambda: run_pilot(stepper.pilot_draws, proposal),
        "whole": lambda: run(batch, sampler, 0),
        "long": lambda: run(batch, longer, 0),
    }

    def seconds(part):
        began = time.perf_counter()
        part()
        return time.perf_counter() - began

    rounds = [[seconds(part) for part in parts.values()] for _ in range(2 if arguments.quick else 31)]
    bare, mode, pilot, whole, long = np.median(rounds[1:], axis=0)
    # What a run gains with its length is the sampler's loop: the likelihood and the work around it.
    loop = (long - whole) / (LONGER - 1)
    shares = {
        "The bare likelihood": bare,
        "Proposals, prior, acceptance and storing draws": loop - bare,
        "Mode and Hessian": mode,
        "Pilot": pilot,
        "Moving data and starting chains": whole - loop - mode - pilot,
        "A default run": whole,
    }
    rows = [[name, 1e3 * value, f"{value / whole:.0%}"] for name, value in shares.items()]
    report(f"{count:,} proposals on {batch.n_rows:,} rows", ["Part", "Milliseconds", "Share"], rows)
    print(
        f"\nThe bare likelihood takes {1e9 * bare / count / batch.n_rows:.2f} ns a row on all cores together."
    )
    print(f"A run {LONGER} times as long reaches {LONGER * bare / long:.0%} of that rate.")


if __name__ == "__main__":
    main()
