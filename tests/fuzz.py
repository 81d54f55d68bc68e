"""Run the random problems of `fuzz_mix`, carrying on past wrong answers, crashes and hangs.

python -m tests.fuzz                    # All of them.
python -m tests.fuzz --slice 0/10       # The seeds that leave 0 when divided by 10.
python -m tests.fuzz recover --seed 7   # One problem.
"""

import argparse
import faulthandler
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dtam_torch import DTAMNet
from dtam_torch.search.local_search import exchanges
from tests.fuzz_mix import FAMILIES
from tests.network.random_problems import PRECISIONS


def load_kernels():
    """A compilation is no hang, and "auto" must choose alike whichever problems came before."""
    for precision in np.ravel(PRECISIONS):
        DTAMNet(np.ones((1, 1), precision), 1, backend="compiled")(np.ones(1, precision))
        exchanges._kernels.demand(np.dtype(precision).name)


def work(problems, limit, results):
    """Send the verdict on each problem. One that takes over `limit` seconds ends the process."""
    faulthandler.enable()
    load_kernels()
    for family, seed in problems:
        # Unlike a signal's handler, this also interrupts the kernel's machine code.
        faulthandler.dump_traceback_later(limit, exit=True)
        start, failure, said = time.process_time(), None, None
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                said = FAMILIES[family][0](seed) or caught
        except Exception:
            failure = traceback.format_exc(limit=-3)
        results.send((failure, bool(said), time.process_time() - start))
    faulthandler.cancel_dump_traceback_later()


def supervise(problems, limit, totals):
    """Run the problems in a process of their own, which is replaced whenever one ends it."""
    context, done = multiprocessing.get_context("spawn"), 0
    while done < len(problems):
        results, sender = context.Pipe(duplex=False)
        worker = context.Process(target=work, args=(problems[done:], limit, sender), daemon=True)
        worker.start()
        sender.close()
        for family, seed in problems[done:]:
            try:
                failure, warned, seconds = results.recv()
            except EOFError:
                worker.join()
                cause = f"a crash with exit code {worker.exitcode}"
                failure = f"no answer in {limit} s" if worker.exitcode == 1 else cause
                warned, seconds = False, 0
                results.close()
            done += 1
            totals[family].update(run=1, failed=bool(failure), warned=warned, seconds=seconds)
            if failure:
                print(f"FAILED {family} --seed {seed}\n{failure}", flush=True)
            if results.closed:
                break
        worker.join()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"some of: {', '.join(FAMILIES)}")
    parser.add_argument("--seed", type=int, nargs="+", help="only these seeds")
    parser.add_argument("--slice", default="0/1", metavar="I/N", help="only every Nth seed, from I")
    parser.add_argument("--jobs", type=int, default=1, help="processes at once")
    parser.add_argument("--limit", type=float, default=120, help="seconds that count as a hang")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"there is no family {unknown.pop()}")
    first, step = map(int, arguments.slice.split("/"))
    problems = [
        (family, seed)
        for family in arguments.families or FAMILIES
        for seed in arguments.seed or range(first, FAMILIES[family][1], step)
    ]
    os.environ["TRITON_INTERPRET"] = "1"
    load_kernels()  # Once, for all the workers.
    jobs = [
        (problems[job :: arguments.jobs], defaultdict(Counter)) for job in range(arguments.jobs)
    ]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(lambda job: supervise(job[0], arguments.limit, job[1]), jobs))

    families = dict.fromkeys(family for family, _ in problems)
    rows = {name: sum((totals[name] for _, totals in jobs), Counter()) for name in families}
    rows["all"] = sum(rows.values(), Counter())
    columns = ("run", "failed", "warned", "seconds")
    print(" " * 20, *(f"{column:>8}" for column in columns))
    for name, row in rows.items():
        print(f"{name:20}", *(f"{row[column]:8.0f}" for column in columns))
    return 1 if rows["all"]["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
