"""The parts of the chaos run, which bench_chaos.py starts."""
