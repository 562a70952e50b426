"""Finding new classes in unlabelled traffic.

1. `pool` puts the traffic beside the known rows, in a whitened space and without copies. It rates
   each row by whether it lies nearer to traffic than to known rows.
2. `groups` grows a ball around a row with high evidence, and keeps it if it holds far more traffic
   than the known rows in it explain.
3. `candidates` presents the groups.
"""

from .groups import find_groups

__all__ = ["find_groups"]
