"""Rerun the benchmarks and print their table: python tests/benchmarks [NAME ...]."""

import importlib
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent))

if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem[6:] for path in HERE.glob("bench_*.py"))
    print("| task | xmagsat | compared with | result |\n|---|---|---|---|")
    for name in names:
        for row in importlib.import_module(f"bench_{name}").run():
            print(f"| {' | '.join(row)} |", flush=True)
