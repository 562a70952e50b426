"""Finding new classes in unlabelled traffic.

1. `pool` puts the traffic beside the known rows, in a whitened space and without copies. It rates
   each row by whether it lies nearer to traffic than to known rows.
2. `groups` grows a ball around a row with high evidence, and keeps it if it holds far more traffic
   than the known rows in it explain.
3. `shift` sets aside the groups that are known classes which have moved together.
4. `candidates` presents the groups.
"""

from .groups import find_groups
from .shift import split_off_shift

__all__ = ["find_groups", "split_off_shift"]
