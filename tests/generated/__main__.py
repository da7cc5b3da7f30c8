"""Checks mcsim on generated models, and prints each bad one. With tests/ on the path: python -m generated 0:50 73"""

import argparse
import sys

from generated import models, verdicts


def seeds(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def main():
    parser = argparse.ArgumentParser(prog="python -m generated", description=__doc__)
    parser.add_argument("seeds", nargs="+", type=seeds, help="a seed, or FIRST:END without END")
    parser.add_argument("--kind", nargs="+", choices=models.KINDS, default=models.KINDS, help="skip other kinds")
    parser.add_argument("--relations", action="store_true", help="also run other units, methods and routes")
    parser.add_argument("--all", action="store_true", help="also print a line for each right answer")
    parser.add_argument("--brief", action="store_true", help="leave out the model files")
    parser.add_argument("--show", action="store_true", help="print each model and its answer, and do not run mcsim")
    options = parser.parse_args()
    found = []
    for seed in [seed for each in options.seeds for seed in each if models.kind_of(seed) in options.kind]:
        if options.show:
            case, (pf, error) = models.generate(seed)
            print(f"# {seed} {models.kind_of(seed)}: pf {pf:.4g} +- {error:.2g}\n{models.toml(case.model)}")
            continue
        for verdict in verdicts.check(seed, options.relations):
            found.append(verdict)
            if verdict.verdict != verdicts.RIGHT or options.all:
                print(verdict, flush=True)
            if verdict.verdict != verdicts.RIGHT and not options.brief:
                print(verdict.text, flush=True)
    if found:
        print(verdicts.summary(found))
    return any(each.verdict != verdicts.RIGHT for each in found)


sys.exit(main())
