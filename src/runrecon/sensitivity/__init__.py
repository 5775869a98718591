"""Many refits of one model in one call: `from runrecon import sensitivity`.

Each analysis takes the `model`, `data` and `settings` of `runrecon.fit`, makes that base fit first, and returns
a `Sensitivity`. It describes its refits as numbered scenarios of one shape, which are built only when their turn
comes. The runner cuts them into chunks, for threads, devices or a cluster. A chunk is refitted by one compiled batch
(`fitting.batch`), and any refit that the batch does not settle goes to the search of a single fit.

- `analyses`: the six analyses, one to a file.
- `study`: the base fit, and what all analyses do with it.
- `scenarios`: the base class of scenarios, and those made by a function of their number.
- `leave_out_scenarios`: scenarios with some weights set to zero.
- `bootstrap_scenarios`: scenarios with simulated observations and random effects.
- `profile_constraint`: refits with one value held, for a profile likelihood.
- `batch_plan`: whether a batch repays its compilation, and its size and Hessian structure.
- `job`: refitting one chunk.
- `runner`: `Runner`, and sharing the chunks among threads and devices.
- `cluster`: running the chunks on Dask.
- `checkpoints`: finished chunks on disk.
- `out_of_core`: results too large for memory.
- `refit_tables`: the tables that have rows for each refit.
- `result`: `Sensitivity`, and its folder.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
