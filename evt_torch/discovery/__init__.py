"""Finding new classes in unlabelled traffic.

1. `pool` puts the traffic beside the known rows, in a whitened space and without copies.
2. `evidence` rates each row by whether it lies nearer to traffic than to known rows.
3. `regions` grows a ball around a row with high evidence, and counts the known rows in it.
4. `groups` keeps the balls that hold far more traffic than those known rows explain.
"""

from .groups import find_groups

__all__ = ["find_groups"]
