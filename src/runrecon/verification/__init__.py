"""Comparing our results with the published tables.

Each bundled model is fitted from its cold start, and each published value is set beside ours, with a limit on their
difference. The comparisons are scripts, one for each model or method, which are bundled from benchmarks/verification. A
value beyond its limit is a miss, unless it is a documented disagreement and ours is what an independent fit also finds.

Files:
    checks  The functions that those scripts are written with.
    verify  `verify`, which runs the scripts, and its result.
"""
