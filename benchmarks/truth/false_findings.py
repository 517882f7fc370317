"""How often each starred finding is made in markets that have nothing to find.

python -m benchmarks.truth.false_findings [MODEL ...] [--runs 200] [--null WORDS]
"""

import argparse
import sys

from threadpoolctl import threadpool_limits

from tests.support.false_findings import STUDIES, outcomes


def print_table(model: str, null: str, runs: int) -> None:
    keys = [key for key in STUDIES if key[0] == model and null in key[1]]
    results = []
    for key in keys:
        results.append(outcomes(key, runs))
        print(key[1], *results[-1], file=sys.stderr, flush=True)
    names = list(dict.fromkeys(name for rates, _ in results for name in rates if name[0] != "("))
    print(f"\n| {model} | Runs | {' | '.join(names)} |\n|---|{'--:|' * (len(names) + 1)}")
    for (_, label), (rates, fitted) in zip(keys, results, strict=True):
        cells = [f"{rates[name]:.1%}" if name in rates else "" for name in names]
        for k, name in enumerate(names):
            if f"({name})" in rates:
                cells[k] += f" ({rates[f'({name})']:.0%})"
        print(f"| {label} | {fitted} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(dict.fromkeys(m for m, _ in STUDIES)))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--null", default="", help="only the nulls whose names hold these words")
    args = parser.parse_args()
    for model in args.models:
        print_table(model, args.null, args.runs)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
