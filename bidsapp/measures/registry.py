"""The table of measures, in the order of the page. Comparisons and reports loop over it."""

from bidsapp.measures.edges import EDGES
from bidsapp.measures.sizes import SIZES
from bidsapp.measures.task_effects import TASK_EFFECTS

MEASURES = {measure.stat: measure for measure in (EDGES, SIZES, TASK_EFFECTS)}
