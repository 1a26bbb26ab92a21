"""`vbflex replay` with even volumes in place of the planner's, which is the simple rule that the planner has to beat.

python -m benchmarks.even_plan replay FLEET ...
"""

from unittest.mock import patch

from vbflex.cli import main
from vbflex.flexibility.held import planning
from vbflex.flexibility.held.planner import even_volumes_kw

if __name__ == "__main__":
    with patch.object(planning, "planned_volumes_kw", even_volumes_kw):
        main()
